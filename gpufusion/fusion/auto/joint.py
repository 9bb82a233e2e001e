"""The parts of several channels together.

Where one sensor is clouded and another is not, the slopes that suit both together would give the
clear one too little weight. So a missing anomaly is first given its mean conditional on those that
were seen, under their joint normal distribution. One set of slopes then suits any gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufusion.fusion.auto.covariate import PARTS, CovariateModel
from gpufusion.fusion.auto.regressors import Parts
from gpufusion.fusion.terms import Column, Grid, Regressor
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.spectra import Normal

LAKE_ANOMALY, PIXEL_ANOMALY = PARTS.index("lake_anomaly"), PARTS.index("pixel_anomaly")
# A correlation needs more pairs than this.
_FEWEST_PAIRS = 5
# Between two sensors, one this strong in the lake's anomalies, or in the pixels', is worth having.
_HELPFUL = np.array([0.5, 0.25])
# Pixels that are enough, beside the sites, to find those correlations.
_PIXELS = 300


def _anomalies(models: Sequence[CovariateModel], grid: Grid, part: int) -> np.ndarray:
    """(n or 1, T, channels), with NaN in the gaps."""
    found = []
    for model in models:
        mean, variance = model.parts(grid)[part]
        seen = np.isin(grid.days, model.days) if part == LAKE_ANOMALY else variance == 0
        found.append(np.atleast_2d(np.where(seen, mean, np.nan)))
    return np.stack(found, axis=2)


def anomaly_covariances(models: Sequence[CovariateModel], problem: Problem) -> np.ndarray:
    """Between the channels, of the lake's anomalies and of the pixels': (2, channels, channels)."""
    places = problem.pixels.take(slice(None, None, len(problem.pixel_xy) // _PIXELS + 1))
    days = np.unique(np.concatenate([model.days for model in models]))
    grid, found = Grid(places.xy, places.site, problem.covariates_at(places), days), []
    for part in (LAKE_ANOMALY, PIXEL_ANOMALY):
        values = _anomalies(models, grid, part).reshape(-1, len(models))
        seen, values = np.isfinite(values).astype(float), np.nan_to_num(values)
        pairs, squares = seen.T @ seen, (values**2).T @ seen + 1e-12
        correlation = values.T @ values / np.sqrt(squares * squares.T)
        # Each is shrunk by its sampling variance, which is small for a strong one.
        doubt = (1 - correlation**2) ** 2 / np.maximum(pairs - _FEWEST_PAIRS, 1e-9)
        correlation *= (pairs > _FEWEST_PAIRS) * correlation**2 / (correlation**2 + doubt + 1e-12)
        np.fill_diagonal(correlation, 1.0)
        # Pair by pair, the estimates need not make a valid whole.
        sizes, axes = np.linalg.eigh(correlation)
        sd = np.sqrt(squares.diagonal() / np.maximum(pairs.diagonal(), 1))
        found.append((axes * np.maximum(sizes, 0.01)) @ axes.T * np.outer(sd, sd))
    return np.array(found)


def helpers(
    models: Sequence[CovariateModel], covariances: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Which channels can fill the gaps of those ``kept``. They need no slopes for that."""
    sd = np.sqrt(covariances.diagonal(0, 1, 2))
    strong = np.abs(covariances) > _HELPFUL[:, None, None] * sd[:, :, None] * sd[:, None]
    sensor = np.array([id(model.channel.rotation or model) for model in models])
    return np.asarray((strong.any(axis=0) & (sensor[:, None] != sensor))[:, kept].any(axis=1))


@dataclass(frozen=True, eq=False)
class JointParts(Parts):
    """The five parts of each channel in turn. The first channel is ``covariate``.

    ``usual`` (3,) is the mean variance at the samples of the pixel parts' errors, slopes included.
    """

    others: tuple[CovariateModel, ...]
    covariances: np.ndarray  # as `anomaly_covariances` gives them
    slopes: np.ndarray  # (channels, 5): near enough to weigh the channels' errors

    @property
    def models(self) -> tuple[CovariateModel, ...]:
        return self.covariate, *self.others

    def _complete(self, grid: Grid, part: int) -> tuple[np.ndarray, np.ndarray]:
        """The anomalies without gaps (channels, n or 1, T), and what their errors add."""

        def compute(_: Grid) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = _anomalies(self.models, grid, part), self.slopes[:, part]
            flat = values.reshape(-1, len(slopes))
            whole, variance = np.empty(flat.shape), np.empty(len(flat))
            normal = Normal(0 * slopes, self.covariances[int(part == PIXEL_ANOMALY)])
            for rows, filled, left in normal.conditionals(flat):
                whole[rows], variance[rows] = filled, max(slopes @ left @ slopes, 0.0)
            return whole.T.reshape(-1, *values.shape[:2]), variance.reshape(values.shape[:2])

        return grid.once((self, part), compute)

    def columns(self, grid: Grid) -> list[Column]:
        lake, pixel = (self._complete(grid, part)[0] for part in (LAKE_ANOMALY, PIXEL_ANOMALY))
        found = []
        for k, model in enumerate(self.models):
            curve, _, offset, own, _ = model.parts(grid)
            found += [Column(curve.mean), Column(lake[k, 0])]
            found += [Column(place=values) for values in (offset.mean, own.mean, pixel[k])]
        return found

    def error(self, grid: Grid, part: int) -> np.ndarray:
        """The variance that the channels' errors in one part add, (n, T) or broadcastable to it."""
        if part in (LAKE_ANOMALY, PIXEL_ANOMALY):
            variance = self._complete(grid, part)[1]
            return variance[0] if part == LAKE_ANOMALY else variance
        pairs = zip(self.slopes[:, part], self.models, strict=True)
        return np.asarray(sum(b**2 * model.parts(grid)[part].variance for b, model in pairs))

    def error_variance(self, grid: Grid, squares: np.ndarray) -> np.ndarray | float:
        offset, curve, anomaly = (
            np.maximum(self.error(grid, part) - usual, 0.0)
            for part, usual in enumerate(self.usual, 2)
        )
        return offset * (grid.site < 0)[:, None] + curve + anomaly


@dataclass(frozen=True, eq=False)
class JointLakeError(Regressor):
    """The sd that the errors in the lake curves (``part`` 0) or anomalies (1) add."""

    parts: JointParts
    part: int

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(np.sqrt(self.parts.error(grid, self.part)))]
