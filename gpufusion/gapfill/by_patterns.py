"""A published fill's noise-free images, given its parameters: their moments and joint draws.

The papers' models step from one image to the next, and know nothing of the days between. So each
day takes the image of the nearest fitted date.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.roots import lower_root
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.reduce import Images, expand_images, reduce_images
from gpufusion.gapfill.series import ImageSeries
from gpufusion.gapfill.smoother import Dynamics, coefficients, integrate_scores, posterior
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.dates import to_days
from gpufusion.prepare.scaler import Scaler


def _backward_steps(
    dynamics: Dynamics, information: np.ndarray, steps: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Last first, each step's J and L in ``its error = J (the next one's) + L z``.

    That is the backward pass of Carter and Kohn (1994), less its means.
    """
    transition, innovation, covariance = dynamics
    passes = []
    seen = dict(zip(steps.tolist(), information, strict=True))
    for step in range(int(steps[-1]) + 1):
        if step in seen:
            covariance = np.linalg.inv(np.linalg.inv(covariance) + seen[step])
        moved = transition @ covariance
        ahead = moved @ transition.T + innovation
        gain = np.linalg.solve(ahead, moved).T * (step < steps[-1])
        # As a sum of squares, which rounding cannot make negative.
        kept = np.eye(len(gain)) - gain @ transition
        passes.append((gain, lower_root(kept @ covariance @ kept.T + gain @ innovation @ gain.T)))
        covariance = ahead
    return passes[::-1]


class PatternFill:
    def __init__(self, fitted: Fitted, series: ImageSeries, backend: Backend) -> None:
        self._fitted, self._backend, self._points = fitted, backend, series.points
        self._days, self._scaler = to_days(fitted["fitted_time"]), Scaler(*fitted.details["units"])
        values, p = self._scaler.standardise(series.on(self._days)), fitted.parameters
        images = reduce_images(backend, fitted.basis, self._points, values).less(fitted["mean"])
        self._images = Images(*map(backend.to_device, images))
        smoothed = posterior(backend, self._images, p, fitted["steps"])
        departure, self._covariance = map(
            backend.to_host, coefficients(backend, smoothed, p.patterns)
        )
        self._mean = fitted["mean"] + departure

    def _nearest(self, days: np.ndarray) -> np.ndarray:
        return np.searchsorted((self._days[1:] + self._days[:-1]) / 2, days)

    def predictor(self, days: np.ndarray) -> Callable[[np.ndarray], Predictive]:
        """What gives the distribution of new values at some pixels on these days."""
        dates, noise = self._nearest(days), float(self._fitted["noise"])

        def at(pixels: np.ndarray) -> Predictive:
            mean, variance = expand_images(
                self._backend,
                self._fitted.basis,
                self._points[pixels],
                self._mean,
                self._covariance,
            )
            moments = self._scaler.restore_moments(mean[:, dates], variance[:, dates] + noise)
            return Predictive(*moments, self._scaler.scale**2 * noise)

        return at

    def draws(
        self, pixels: np.ndarray, days: np.ndarray, seed: np.random.SeedSequence, backend: Backend
    ) -> Iterator[np.ndarray]:
        """Joint draws (n, L) of the images without their noise, without end."""
        fitted, p, rng = self._fitted, self._fitted.parameters, np.random.default_rng(seed)
        scores, basis = integrate_scores(self._backend, self._images, p), fitted.basis
        back, half, information = map(
            self._backend.to_host, (scores.back, scores.half, scores.information)
        )
        passes = _backward_steps(p.dynamics, information, fitted["steps"]) if p.dynamics else []
        # Without dynamics, every date takes the one error of beta, which is zero.
        steps = fitted["steps"] if passes else np.zeros_like(fitted["steps"])
        splines, dates = basis.splines(self._points[pixels]), self._nearest(days)
        while True:
            errors = [np.zeros(basis.size)]
            for gain, root in passes:
                errors.append(gain @ errors[-1] + root @ rng.standard_normal(basis.size))
            beta = np.array(errors[::-1])[steps]
            alpha = back @ (rng.standard_normal((*half.shape[:2], 1)) - half @ beta[:, :, None])
            drawn = self._mean + beta + alpha[:, :, 0] @ p.patterns.T
            yield self._scaler.restore(splines @ (basis.mixing @ drawn[dates].T))
