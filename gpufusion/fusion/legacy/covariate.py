"""The covariate's five parts up to format 4, when each pixel was smoothed by itself.

A pixel had an offset, a curve of B-splines, and an anomaly that was zero under cloud.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpufusion.bases.banded import BandedFactors
from gpufusion.bases.time import SPLINE_VARIANCE, TimeBasis, curve_statistics, variance_weights
from gpufusion.fusion.auto.blocks import choose_blocks
from gpufusion.fusion.auto.covariate import PARTS, CovariateParts, Part, even_days
from gpufusion.fusion.auto.equation import Guesses, Scales, auto_terms
from gpufusion.fusion.auto.pilot import Search, basis_size, known_values
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Day, Equation, Field, Grid, Lake, Stationary, Term, Values
from gpufusion.images.lake import krige_lake
from gpufusion.prepare.gaps import date_means, on_days
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

# Pixels that are enough to find their mean correlation.
_PAIRED_PIXELS = 300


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
        return cls(
            curve, anomaly, *(known[site] + (1 - level) * known[field] for site, field in pairs)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateModel(CovariateParts):
    """Its ``basis`` is that of a pixel's curve."""

    names: ClassVar[tuple[str, ...]] = PARTS[:5]
    slope_shares: ClassVar[tuple[float, ...]] = (1.0,) * 5

    pixel_variances: tuple[float, float, float]  # a priori, of the offset, curve and anomaly

    @classmethod
    def fit(
        cls, problem: Problem, family: str, n_basis: int | None, search: Search
    ) -> "CovariateModel":
        """As it was for a checkpoint of format 2, which does not hold it."""
        scaler, span = Scaler.fit(problem.covariate), max(problem.stop - problem.start, 1)
        values, days = scaler.standardise(problem.covariate), problem.covariate_days
        points = problem.geometry.to_km(problem.pixel_xy)
        grid = Grid(points, np.arange(len(points)), (), days)
        chosen = choose_blocks(np.isfinite(values), points, blocks=4)
        sampled = np.concatenate([values[cells] for cells in chosen])
        guesses = Guesses.of(sampled, np.concatenate([cells.dates for cells in chosen]))
        scales = Scales.of(days, span, points, family, n_basis)
        terms, noise = auto_terms(guesses, scales)
        equation = Equation(tuple(terms), noise, scaler, in_km=True)
        blocks = [Observations.single(grid, values, *cells) for cells in chosen]
        fitted = equation.values(search(equation, blocks))

        some = grid.take(slice(None, None, max(len(points) // _PAIRED_PIXELS, 1)))
        pairs = scales.field.between(fitted, some, some)[0][np.triu_indices(len(some.site), 1)]
        known = known_values(equation, fitted)
        prior = Variation.of(terms, known, pairs.mean() if len(pairs) else 1.0, span)
        size = n_basis or basis_size(known, days, span)
        basis = TimeBasis("bspline", size, problem.start, problem.stop)
        means = date_means(values, (prior.pixel_curve + prior.pixel_anomaly) / prior.pixel_offset)
        return cls.of(scaler, basis, prior, days, means, np.isfinite(values).sum(axis=0))

    @classmethod
    def of(
        cls, scaler: Scaler, basis: TimeBasis, prior: Variation, days: np.ndarray,
        means: np.ndarray, counts: np.ndarray,
    ) -> "CovariateModel":  # fmt: skip
        """On each of ``days``, from the mean of so many pixels."""
        curve, noise = prior.lake_curve, (prior.pixel_curve + prior.pixel_anomaly) / counts
        wanted = int(basis.start) + np.arange(len(curve))
        return cls(
            scaler=scaler,
            basis=basis,
            days=days,
            lake=krige_lake(curve, prior.lake_anomaly, days, means, noise, wanted, np.inf),
            lake_correlation=curve / curve[0],
            pixel_variances=prior[2:],
        )

    def departure_onto(self, grid: Grid, functions: TimeBasis) -> np.ndarray:
        days, curves = even_days(functions), self.pixel_curves(grid)
        transfer = functions.approximate(days) @ self.basis.evaluate(days)
        return np.asarray(transfer @ (curves.coefficients + curves.offset.mean.T))

    def pixel_curves(self, grid: Grid) -> PixelCurves:
        """Smooth each place's values about the lake's."""
        return grid.once((self, "curves"), self._pixel_curves)

    def _pixel_curves(self, grid: Grid) -> PixelCurves:
        offset_prior, curve_prior, noise = self.pixel_variances
        p_curve = SPLINE_VARIANCE / curve_prior
        curve, anomaly = self.lake_parts(self.days)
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
