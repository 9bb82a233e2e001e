"""The parts of several channels together.

Where one sensor is clouded and another is not, the slopes that suit both together would give the
clear one too little weight. So a missing anomaly is first given its mean conditional on those that
were seen, under their joint normal distribution. One set of slopes then suits any gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufusion.fusion.auto.covariate import PARTS, CovariateParts, Moving
from gpufusion.fusion.auto.regressors import Parts
from gpufusion.fusion.terms import Column, Grid, Regressor
from gpufusion.fusion.terms.equation import make_grid
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.spectra import Normal

# An anomaly that is this well known counts towards the channels' correlations.
_CLEAR = 0.5
LAKE_ANOMALY, PIXEL_ANOMALY = PARTS.index("lake_anomaly"), PARTS.index("pixel_anomaly")
# A correlation needs more pairs than this.
_FEWEST_PAIRS = 5
# Between two sensors, one this strong in the lake's anomalies, or in the pixels', is worth having.
_HELPFUL = np.array([0.5, 0.25, 0.25])
# Pixels that are enough to find those correlations.
_PIXELS = 300
# The correlations' eigenvalues are raised to this, which makes them positive definite.
_LEAST_EIGENVALUE = 0.01
# Values in the systems that are solved at once.
_RUN = 2**20


def _daily_parts(model: CovariateParts) -> list[int]:
    return [LAKE_ANOMALY, *range(PIXEL_ANOMALY, len(model.names))]


def _anomalies(models: Sequence[CovariateParts], grid: Grid, part: int) -> np.ndarray:
    """A part of the day (n or 1, T, channels), with NaN in the gaps."""
    anomalies = []
    for model in models:
        mean, variance = model.parts(grid)[part]
        seen = np.isin(grid.days, model.days) if part == LAKE_ANOMALY else variance == 0
        if part == PIXEL_ANOMALY and (moving := model.moving(grid)) is not None:
            mean, seen = moving.mean / moving.sd, moving.clearness > _CLEAR
        anomalies.append(np.atleast_2d(np.where(seen, mean, np.nan)))
    return np.stack(anomalies, axis=2)


def _sensors(models: Sequence[CovariateParts]) -> np.ndarray:
    """A label for each channel, which the components of one sensor's bands share."""
    return np.array([id(model.channel.rotation or model) for model in models])


def _pooled(
    channels: Sequence[Moving], covariance: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the channels add to each other's means (channels, n, T), and take off the error (n, T).

    In its own sds, channel k's mean is ``m_k = r_k (a_k + an error)``, where r is its clearness and
    the truths a have the correlation C. So ``E a = C (R C + I - R)^-1 m``, for ``R = diag(r)``.
    """
    size = np.sqrt(covariance.diagonal())
    correlation, unit = covariance / np.outer(size, size), np.eye(len(channels))
    mean, clear, sd = (np.stack(moment, axis=2) for moment in zip(*channels, strict=True))
    added, gained = np.empty(mean.shape), np.empty(mean.shape[:2])
    for rows in np.array_split(np.arange(len(mean)), mean.size * len(channels) // _RUN + 1):
        m, r = mean[rows] / sd[rows], clear[rows]
        weights = slopes * sd[rows]
        shared = weights @ correlation
        system = unit + r[..., None] * (correlation - unit)
        solved = np.linalg.solve(system, np.stack([m, r * shared], axis=3))
        added[rows] = sd[rows] * (solved[..., 0] @ correlation - m)
        together = (shared * (weights - solved[..., 1])).sum(axis=2)
        gained[rows] = (weights**2 * (1 - r)).sum(axis=2) - together
    return added.transpose(2, 0, 1), gained


def anomaly_covariances(models: Sequence[CovariateParts], problem: Problem) -> np.ndarray:
    """Between the channels, of each part of the day: (3, channels, channels)."""
    places = problem.pixels.take(slice(None, None, len(problem.pixel_xy) // _PIXELS + 1))
    days = np.unique(np.concatenate([model.days for model in models]))
    grid = make_grid(problem, places, days, in_km=False)
    covariances = []
    for part in _daily_parts(models[0]):
        values = _anomalies(models, grid, part).reshape(-1, len(models))
        seen, values = np.isfinite(values).astype(float), np.nan_to_num(values)
        pairs, squares = seen.T @ seen, (values**2).T @ seen + 1e-12
        correlation = values.T @ values / np.sqrt(squares * squares.T)
        # Each is shrunk by its sampling variance, which is small for a strong one.
        doubt = (1 - correlation**2) ** 2 / np.maximum(pairs - _FEWEST_PAIRS, 1e-9)
        correlation *= (pairs > _FEWEST_PAIRS) * correlation**2 / (correlation**2 + doubt + 1e-12)
        np.fill_diagonal(correlation, 1.0)
        # Pair by pair, the estimates need not make a valid whole.
        eigenvalues, axes = np.linalg.eigh(correlation)
        sd = np.sqrt(squares.diagonal() / np.maximum(pairs.diagonal(), 1))
        covariances.append(
            (axes * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ axes.T * np.outer(sd, sd)
        )
    return np.array(covariances)


def gap_fillers(
    models: Sequence[CovariateParts], covariances: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Which channels can fill the gaps of those ``kept``. They need no slopes for that."""
    sd = np.sqrt(covariances.diagonal(0, 1, 2))
    strong = np.abs(covariances) > _HELPFUL[:, None, None] * sd[:, :, None] * sd[:, None]
    sensor = _sensors(models)
    return np.asarray((strong.any(axis=0) & (sensor[:, None] != sensor))[:, kept].any(axis=1))


@dataclass(frozen=True, eq=False)
class JointParts(Parts):
    """The parts of each channel in turn, from ``covariate`` on. Errors have the slopes in them."""

    others: tuple[CovariateParts, ...]
    covariances: np.ndarray  # as `anomaly_covariances` gives them
    slopes: np.ndarray  # (channels, parts): near enough to weigh the channels' errors

    @property
    def models(self) -> tuple[CovariateParts, ...]:
        return self.covariate, *self.others

    def _errors_apart(self, grid: Grid, part: int) -> np.ndarray:
        pairs = zip(self.slopes[:, part], self.models, strict=True)
        return np.asarray(sum(b**2 * model.parts(grid)[part].variance for b, model in pairs))

    def _graded(self, grid: Grid, channels: Sequence[Moving]) -> tuple[np.ndarray, np.ndarray]:
        """`_complete` for the pixels' anomalies, which under cloud are partly known."""
        whole = np.stack([model.parts(grid)[PIXEL_ANOMALY].mean for model in self.models])
        variance = self._errors_apart(grid, PIXEL_ANOMALY)
        if len(set(_sensors(self.models))) == 1:
            return whole, variance
        added, gained = _pooled(channels, self.covariances[1], self.slopes[:, PIXEL_ANOMALY])
        return whole + added, np.maximum(variance - gained, 0.0)

    def _complete(self, grid: Grid, part: int) -> tuple[np.ndarray, np.ndarray]:
        """A part of the day without gaps (channels, n or 1, T), and what its errors add."""

        def compute(_: Grid) -> tuple[np.ndarray, np.ndarray]:
            if part == PIXEL_ANOMALY:
                moving = (model.moving(grid) for model in self.models)
                if channels := [channel for channel in moving if channel is not None]:
                    return self._graded(grid, channels)
            values, slopes = _anomalies(self.models, grid, part), self.slopes[:, part]
            flat, shape = values.reshape(-1, len(slopes)), values.shape[:2]
            whole, variance = np.empty(flat.shape), np.empty(len(flat))
            covariance = self.covariances[_daily_parts(self.covariate).index(part)]
            for rows, filled, left in Normal(0 * slopes, covariance).conditionals(flat):
                whole[rows], variance[rows] = filled, max(slopes @ left @ slopes, 0.0)
            return whole.T.reshape(-1, *shape), variance.reshape(shape)

        return grid.once((self, part), compute)

    def columns(self, grid: Grid) -> list[Column]:
        completed = {part: self._complete(grid, part)[0] for part in _daily_parts(self.covariate)}
        columns = []
        for k, model in enumerate(self.models):
            curve, anomaly, *pixel = (
                completed[part][k] if part in completed else moments.mean
                for part, moments in enumerate(model.parts(grid))
            )
            columns += [Column(curve), Column(anomaly[0]), *(Column(place=x) for x in pixel)]
        return columns

    def error(self, grid: Grid, part: int) -> np.ndarray:
        if part not in _daily_parts(self.covariate):
            return self._errors_apart(grid, part)
        variance = self._complete(grid, part)[1]
        return variance[0] if part == LAKE_ANOMALY else variance

    def _weights(self, squares: np.ndarray) -> np.ndarray:
        return np.ones(len(self.covariate.names) - 2)


@dataclass(frozen=True, eq=False)
class JointLakeError(Regressor):
    """The sd that the errors in the lake curves (``part`` 0) or anomalies (1) add."""

    parts: JointParts
    part: int

    def columns(self, grid: Grid) -> list[Column]:
        return [Column(np.sqrt(self.parts.error(grid, self.part)))]
