"""The covariate, taken apart into five gap-free regressors.

    x = lake curve + lake anomaly of the day + pixel offset + pixel curve + pixel anomaly of the day

Each part has a learned prior. In a gap it falls back to that prior, so its variance stays as
large as the part really varies and no larger. The response gets a slope on each part, since a
sensor that follows the seasons well may still be poor from day to day.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import pdist

from gpufusion.backend import Backend, CurveSystem
from gpufusion.bases.space import correlation
from gpufusion.bases.time import TimeBasis, curve_statistics, variance_weights
from gpufusion.fusion.auto.covariance import SPLINE_VARIANCE, Parameters, lags, lake_autocovariance
from gpufusion.fusion.auto.pilot import PilotData, basis_size, choose_samples, fit_pilot
from gpufusion.prepare.gaps import date_means, on_days
from gpufusion.prepare.problem import Problem

PARTS = ("lake_curve", "lake_anomaly", "pixel_offset", "pixel_curve", "pixel_anomaly")


class Part(NamedTuple):
    """Posterior moments, each (n, T) or broadcastable to it."""

    mean: np.ndarray
    variance: np.ndarray


class PixelCurves(NamedTuple):
    offset: Part  # (n, 1)
    coefficients: np.ndarray  # (m, n)
    covariance: np.ndarray  # (4, m, n)
    anomaly: np.ndarray  # (n, covariate dates), NaN in the gaps


@dataclass(frozen=True)
class CovariateModel:
    """In standard units. ``parameters`` are the pilot's, with the covariate as its subject."""

    parameters: Parameters
    level_variance: float  # the mean correlation between two pixels
    centre: float
    scale: float
    basis: TimeBasis
    days: np.ndarray  # (T,)
    date_means: np.ndarray  # (T,)
    date_counts: np.ndarray  # (T,)

    @classmethod
    def fit(cls, problem: Problem, family: str, n_basis: int | None) -> "CovariateModel":
        centre, scale = float(np.nanmean(problem.covariate)), float(np.nanstd(problem.covariate))
        values, span = (problem.covariate - centre) / scale, max(problem.stop - problem.start, 1)
        points, days = problem.geometry.to_km(problem.pixel_xy), problem.covariate_days
        samples = choose_samples(np.isfinite(values), points, blocks=4)
        none = [np.empty((len(sample.sites), 0)) for sample in samples]
        data = PilotData(
            values, days, points, family, span, np.zeros(len(days)), samples, none, np.empty((0, 0))
        )
        p = fit_pilot(
            data, {} if n_basis is None else {"spline_days": span / (n_basis - 3)}
        ).parameters
        apart = pdist(points[:: max(len(points) // 300, 1)])
        level = float(correlation(family, p["decay"] * apart).mean()) if len(apart) else 1.0
        size = n_basis or basis_size(p, days, span)
        basis = TimeBasis("bspline", size, problem.start, problem.stop)
        offset, curve, anomaly = _local_variances(p, level)
        means = date_means(values, (curve + anomaly) / offset)
        counts = np.isfinite(values).sum(axis=0)
        return cls(p, level, centre, scale, basis, days, means, counts)

    @cached_property
    def _lake(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The lake curve's covariance by lag, the anomaly's variance, and the data's factor."""
        p, longest = self.parameters, int(self.basis.stop - self.basis.start)
        curve = lake_autocovariance(p, self.level_variance, longest)
        anomaly = p["lake_daily"] + self.level_variance * p["daily"]
        noise = sum(_local_variances(p, self.level_variance)[1:]) / self.date_counts
        factor = cholesky(curve[lags(self.days, self.days)] + np.diag(noise), lower=True)
        curve[0] -= anomaly
        return curve, anomaly, factor

    def lake_parts(self, days: np.ndarray) -> tuple[Part, Part]:
        """The lake curve and the lake anomaly on ``days``, each (1, T)."""
        curve, anomaly, factor = self._lake
        lag, data = lags(self.days, days), solve_triangular(factor, self.date_means, lower=True)

        def krige(cross: np.ndarray, prior: float) -> Part:
            half = solve_triangular(factor, cross, lower=True)
            return Part((data @ half)[None], np.maximum(prior - (half**2).sum(axis=0), 0.0)[None])

        return krige(curve[lag], curve[0]), krige(anomaly * (lag == 0), anomaly)

    @cached_property
    def _lake_level(self) -> np.ndarray:
        return sum(part.mean for part in self.lake_parts(self.days))  # type: ignore[return-value]

    def pixel_curves(self, backend: Backend, covariate: np.ndarray) -> PixelCurves:
        """Smooth these pixels' values (n, covariate dates), which are in their own units."""
        offset_prior, curve_prior, noise = _local_variances(self.parameters, self.level_variance)
        p_curve = SPLINE_VARIANCE / curve_prior
        left = (covariate - self.centre) / self.scale - self._lake_level
        design = self.basis.evaluate(self.days)
        gram, score = curve_statistics(design, 4, left)
        # A second right-hand side, for a series of ones, lets the offset be integrated out.
        scores = np.stack([score[0], design.T @ np.isfinite(left).T])
        precisions = np.tile([[1 / noise], [p_curve], [1.0], [1.0]], 2)
        system = CurveSystem(
            *map(backend.to_device, (gram, scores, np.zeros_like(scores), precisions))
        )
        fitted, ones = backend.to_host(backend.solve_curves(system).values)[0]
        variance = 1 / (1 / offset_prior + p_curve * ones.sum(axis=0))
        offset = variance * p_curve * fitted.sum(axis=0)
        coefficients = fitted - offset * ones
        return PixelCurves(
            Part(offset[:, None], variance[:, None]),
            coefficients,
            backend.to_host(backend.curve_covariance(system))[0],
            left - offset[:, None] - (design @ coefficients).T,
        )

    def pixel_parts(self, curves: PixelCurves, days: np.ndarray) -> tuple[Part, Part, Part]:
        """The offset, curve and anomaly of each pixel on ``days``."""
        design, n = self.basis.evaluate(days), len(curves.anomaly)
        variance = (variance_weights(design, 4) @ curves.covariance.reshape(-1, n)).T
        anomaly = on_days(curves.anomaly, self.days, days)
        noise = _local_variances(self.parameters, self.level_variance)[2]
        return (
            curves.offset,
            Part((design @ curves.coefficients).T, variance),
            Part(np.nan_to_num(anomaly), noise * np.isnan(anomaly)),
        )

    def slope_coefficients(self, curves: PixelCurves, basis: TimeBasis) -> np.ndarray:
        """Each pixel's departure from the lake, as coefficients (m, n) of another basis."""
        grid = even_days(basis)
        transfer = basis.approximate(grid) @ self.basis.evaluate(grid)
        return transfer @ (curves.coefficients + curves.offset.mean.T)


def _local_variances(p: Parameters, level_variance: float) -> tuple[float, float, float]:
    """The prior variances of a pixel's offset, curve and anomaly about the lake's."""
    share = 1.0 - level_variance
    return (
        p["offset_site"] + share * p["offset_field"],
        p["coefficient"] + share * p["intercept"],
        p["response"] + share * p["daily"],
    )


def even_days(basis: TimeBasis) -> np.ndarray:
    """Enough whole days across the basis's range to pin down any of its curves."""
    return np.unique(np.linspace(basis.start, basis.stop, 500).round().astype(np.int64))
