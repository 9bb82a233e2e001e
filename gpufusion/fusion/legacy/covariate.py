"""The covariate, taken apart into five gap-free regressors.

    x = lake curve + lake anomaly of the day + pixel offset + pixel curve + pixel anomaly of the day

Each part has a learned prior. In a gap it falls back to that prior, so its variance stays as
large as the part really varies and no larger. The response gets a slope on each part, since a
sensor that follows the seasons well may still be poor from day to day.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from gpufusion.bases.banded import BandedFactors
from gpufusion.bases.time import TimeBasis, curve_statistics, variance_weights
from gpufusion.fusion.auto.blocks import choose_samples
from gpufusion.fusion.auto.channels import Channel, make_channels
from gpufusion.fusion.auto.equation import SPLINE_VARIANCE, Guesses, Scales, auto_terms
from gpufusion.fusion.auto.pilot import Search, basis_size, known_values, most_probable
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Day, Equation, Field, Grid, Lake, Stationary, Term, Values
from gpufusion.fusion.terms.storage import Stored
from gpufusion.prepare.gaps import date_means, on_days
from gpufusion.prepare.layer import Layer
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

PARTS = ("lake_curve", "lake_anomaly", "pixel_offset", "pixel_curve", "pixel_anomaly")

# Up to this many images are kriged together. A longer series is taken a stretch at a time, from
# the stretch's own images, as many again around it, and as many spread over all the rest. That
# makes the cost linear in its length.
WHOLE_SERIES, _STRETCH = 1000, 256
# Pixels that are enough to find their mean correlation.
_PAIRED_PIXELS = 300


class Part(NamedTuple):
    """Posterior moments, each (n, T) or broadcastable to it."""

    mean: np.ndarray
    variance: np.ndarray


class PixelCurves(NamedTuple):
    offset: Part  # (n, 1)
    coefficients: np.ndarray  # (m, n)
    covariance: np.ndarray  # (4, m, n)
    anomaly: np.ndarray  # (n, covariate dates), NaN in the gaps


class Variation(NamedTuple):
    """The five parts' priors, from the covariate's own fitted terms."""

    lake_curve: np.ndarray  # its covariance by lag, apart from its unknown level
    lake_anomaly: float
    pixel_offset: float
    pixel_curve: float
    pixel_anomaly: float

    @classmethod
    def of(cls, terms: list[Term], known: dict[str, float], level: float, span: int) -> "Variation":
        """A share ``level`` of each field is common to the lake, and the rest is the pixels'."""
        values: Values = {name: np.array([value]) for name, value in known.items()}
        curve, anomaly = np.zeros(span + 1), 0.0
        for term in terms:
            common = {Lake: 1.0, Field: level}.get(type(term.reach), 0.0) * known[term.name]
            if isinstance(term.shape, Day):
                anomaly += common
            elif term.variance.free:
                assert isinstance(term.shape, Stationary)
                curve += common * term.shape.at(values, np.arange(span + 1.0)[None, None])[0, 0]
        pairs = ("offset_site", "offset_field"), ("coefficient", "intercept"), ("response", "daily")
        return cls(curve, anomaly, *(known[own] + (1 - level) * known[f] for own, f in pairs))


def _stretches(
    days: np.ndarray, wanted: np.ndarray, whole: float
) -> list[tuple[slice, np.ndarray]]:
    """Runs of the ``wanted`` days, each with the images that it is kriged from."""
    if len(days) <= whole:
        return [(slice(None), np.arange(len(days)))]
    firsts = np.arange(0, len(days), _STRETCH)
    edges = [0, *np.searchsorted(wanted, days[firsts[1:]]), len(wanted)]
    far = np.linspace(0, len(days) - 1, _STRETCH).astype(int)
    near = np.arange(-_STRETCH // 2, _STRETCH + _STRETCH // 2)
    return [
        (slice(edges[k], edges[k + 1]), np.union1d(far, np.clip(first + near, 0, len(days) - 1)))
        for k, first in enumerate(firsts)
    ]


def krige_lake(
    prior: Variation, days: np.ndarray, means: np.ndarray, counts: np.ndarray, start: int,
    whole: float = WHOLE_SERIES,
) -> np.ndarray:  # fmt: skip
    """The lake curve's mean and variance, then the anomaly's, on each day from ``start``: (4, L).

    On each of ``days``, ``means = level + curve + anomaly + the mean of counts pixels' own parts``.
    The level has variance one, and counts as part of the curve.
    """
    by_lag, anomaly = 1.0 + prior.lake_curve, prior.lake_anomaly
    wanted, found = start + np.arange(len(by_lag)), np.zeros((4, len(by_lag)))
    found[3] = anomaly
    noise = anomaly + (prior.pixel_curve + prior.pixel_anomaly) / counts
    for run, used in _stretches(days, wanted, whole):
        seen, own = days[used], wanted[run]
        covariance = by_lag[np.abs(seen[:, None] - seen)] + np.diag(noise[used])
        lower = cho_factor(covariance, lower=True, overwrite_a=True)[0]
        weights, cross = cho_solve((lower, True), means[used]), by_lag[np.abs(own[:, None] - seen)]
        found[0, run] = cross @ weights
        found[1, run] = by_lag[0] - (solve_triangular(lower, cross.T, lower=True) ** 2).sum(axis=0)
        imaged = np.flatnonzero(np.isin(seen, own))
        half = solve_triangular(lower, np.eye(len(seen))[:, imaged], lower=True)
        found[2, seen[imaged] - start] = anomaly * weights[imaged]
        found[3, seen[imaged] - start] -= anomaly**2 * (half**2).sum(axis=0)
    found[1::2] = np.maximum(found[1::2], 0.0)
    return found


@dataclass(frozen=True, eq=False)
class CovariateModel(Stored):
    """In standard units."""

    scaler: Scaler
    basis: TimeBasis  # of a pixel's curve, over the fitted range
    days: np.ndarray  # (T,): of the images
    lake: np.ndarray  # (4, days in the fitted range): from `krige_lake`
    lake_correlation: np.ndarray  # of the lake curve, by lag
    pixel_variances: tuple[float, float, float]  # a priori, of the offset, curve and anomaly
    channel: Channel = field(default_factory=Channel)

    @classmethod
    def fit_all(
        cls, problem: Problem, family: str, n_basis: int | None, search: Search = most_probable,
        whole: float = WHOLE_SERIES,
    ) -> list["CovariateModel"]:  # fmt: skip
        """One for each of the problem's channels."""
        return [
            replace(cls._fit(problem, layer, family, n_basis, search, whole), channel=channel)
            for channel, layer in make_channels(problem)
        ]

    @classmethod
    def _fit(
        cls, problem: Problem, layer: Layer, family: str, n_basis: int | None, search: Search,
        whole: float,
    ) -> "CovariateModel":  # fmt: skip
        scaler, span = Scaler.fit(layer.values), max(problem.stop - problem.start, 1)
        values, days, points = (
            scaler.standardise(layer.values),
            layer.days,
            np.asarray(layer.points),
        )
        grid = Grid(points, np.arange(len(points)), (), days)
        samples = choose_samples(np.isfinite(values), points, blocks=4)
        sampled = np.concatenate([values[sample] for sample in samples])
        guesses = Guesses.of(sampled, np.concatenate([sample.dates for sample in samples]))
        scales = Scales.of(days, span, points, family, n_basis)
        terms, noise = auto_terms(guesses, scales)
        equation = Equation(tuple(terms), noise, scaler, in_km=True)
        blocks = [Observations.single(grid, values, *sample) for sample in samples]
        found = equation.values(search(equation, blocks))

        some = grid.take(slice(None, None, max(len(points) // _PAIRED_PIXELS, 1)))
        pairs = scales.field.between(found, some, some)[0][np.triu_indices(len(some.site), 1)]
        known = known_values(equation, found)
        prior = Variation.of(terms, known, pairs.mean() if len(pairs) else 1.0, span)
        size = n_basis or basis_size(known, days, span)
        basis = TimeBasis("bspline", size, problem.start, problem.stop)
        means = date_means(values, (prior.pixel_curve + prior.pixel_anomaly) / prior.pixel_offset)
        lake = krige_lake(prior, days, means, np.isfinite(values).sum(axis=0), problem.start, whole)
        return cls.of(scaler, basis, days, prior, lake)

    @classmethod
    def of(
        cls, scaler: Scaler, basis: TimeBasis, days: np.ndarray, prior: Variation, lake: np.ndarray
    ) -> "CovariateModel":
        return cls(scaler, basis, days, lake, prior.lake_curve / prior.lake_curve[0], prior[2:])

    def lake_parts(self, days: np.ndarray) -> tuple[Part, Part]:
        """The lake curve and the lake anomaly on ``days``, each (T,)."""
        moments = self.lake[:, days - int(self.basis.start)]
        return Part(*moments[:2]), Part(*moments[2:])

    def parts(self, grid: Grid) -> tuple[Part, ...]:
        """All five."""
        return *self.lake_parts(grid.days), *self.pixel_parts(grid)

    def pixel_curves(self, grid: Grid) -> PixelCurves:
        """Smooth each place's values about the lake's."""
        return grid.once((self, "curves"), self._pixel_curves)

    def _pixel_curves(self, grid: Grid) -> PixelCurves:
        offset_prior, curve_prior, noise = self.pixel_variances
        p_curve, (curve, anomaly) = SPLINE_VARIANCE / curve_prior, self.lake_parts(self.days)
        left = self.scaler.standardise(self.channel.on(grid)) - (curve.mean + anomaly.mean)
        design = self.basis.evaluate(self.days)
        gram, score = curve_statistics(design, 4, left)
        gram /= noise
        gram[0] += p_curve
        factors = BandedFactors(gram)
        # A second right-hand side, for a series of ones, lets the offset be integrated out.
        fitted, ones = factors.solve(np.stack([score[0], design.T @ np.isfinite(left).T]) / noise)
        variance = 1 / (1 / offset_prior + p_curve * ones.sum(axis=0))
        offset = variance * p_curve * fitted.sum(axis=0)
        coefficients = fitted - offset * ones
        return PixelCurves(
            Part(offset[:, None], variance[:, None]),
            coefficients,
            factors.inverse_bands(),
            left - offset[:, None] - coefficients.T @ design.T,
        )

    def pixel_parts(self, grid: Grid) -> tuple[Part, Part, Part]:
        """The offset, curve and anomaly of each place's pixel."""
        return grid.once((self, "parts"), self._pixel_parts)

    def _pixel_parts(self, grid: Grid) -> tuple[Part, Part, Part]:
        curves, design = self.pixel_curves(grid), self.basis.evaluate(grid.days)
        variance = curves.covariance.reshape(-1, len(grid.site)).T @ variance_weights(design, 4).T
        anomaly = on_days(curves.anomaly, self.days, grid.days)
        gap = np.isnan(anomaly)
        return (
            curves.offset,
            Part(curves.coefficients.T @ design.T, variance),
            Part(np.where(gap, 0.0, anomaly), self.pixel_variances[2] * gap),
        )


def even_days(basis: TimeBasis) -> np.ndarray:
    """Enough whole days across the basis's range to pin down any of its curves."""
    return np.unique(np.linspace(basis.start, basis.stop, 500).round().astype(np.int64))
