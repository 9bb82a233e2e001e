"""Predictive moments of fixed rank kriging."""

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.fusion.frk.basis import FrkBasis
from gpufusion.fusion.gap_free import GapFree
from gpufusion.output.predictive import NORMAL, Tails
from gpufusion.prepare.problem import Places, Problem


class FrkPredictor:
    def __init__(
        self, problem: Problem, stored: xr.Dataset, days: np.ndarray, backend: Backend
    ) -> None:
        self.problem, self.backend, self.days = problem, backend, days
        self.basis, self.covariate = FrkBasis.from_dataset(stored), GapFree.load(problem, stored)
        self.noise = float(stored["noise_variance"])
        self.usual_gap = float(stored["usual_gap_variance"])
        mean, covariance = stored["weight_mean"].values, stored["weight_covariance"].values
        k, m = len(self.basis.radii), self.basis.time.size
        self.slope = float(mean[-1])
        # On one day the weights reduce to one per spatial function, and the line's two.
        self.days_weights = []
        for splines in self.basis.time.evaluate(days):
            used = np.flatnonzero(splines)
            index = np.append((np.arange(k)[:, None] * m + used).ravel(), [k * m, k * m + 1])
            reduce = np.zeros((k + 2, len(index)))
            reduce[:k, :-2], reduce[k:, -2:] = np.kron(np.eye(k), splines[used]), np.eye(2)
            moments = reduce @ mean[index], reduce @ covariance[np.ix_(index, index)] @ reduce.T
            self.days_weights.append(tuple(map(backend.to_device, moments)))
        self.chunk = max(2**17 // k, 64)

    def sample_noise(self, places: Places) -> tuple[np.ndarray, Tails]:
        variance = self.basis.response.scale**2 * self.noise
        return np.full((len(places.site), 1), variance), NORMAL

    def moments(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        backend, basis = self.backend, self.basis
        x, gap_variance = self.covariate.at(places.pixel, self.days)
        space = backend.to_device(basis.space(self.problem.geometry.to_km(places.xy)))
        line = backend.to_device(basis.line(x.T))
        by_day = []
        for t, (mean, covariance) in enumerate(self.days_weights):
            design = backend.xp.concatenate([space, line[:, t]])
            by_day.append(
                backend.xp.stack([mean @ design, (design * (covariance @ design)).sum(axis=0)])
            )
        mean, variance = backend.to_host(backend.xp.stack(by_day)).transpose(1, 2, 0)
        # The noise already holds the covariate's usual error where the response was seen.
        excess = (self.slope / basis.covariate.scale) ** 2 * np.maximum(
            gap_variance - self.usual_gap, 0.0
        )
        return basis.response.restore_moments(mean, variance + self.noise + excess)
