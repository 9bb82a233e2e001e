"""The long-run trend of a series, beyond its season and its natural ups and downs.

    mean of a stretch of days = level + slope x time + season + lasting swings + passing ones

A lake with no trend still has good years and bad, so the slope of even a perfectly known series is
uncertain. The last three parts are random, with sizes and a memory that are integrated over a grid
by their restricted likelihood. Each joint draw of the series then gives draws of the slope.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from gpufusion.bases.space import FARTHEST, correlation
from gpufusion.bases.time import YEAR
from gpufusion.prepare.dates import to_times

# A short series is cut into the first many stretches. A longer one has whole months, as few to a
# stretch as keep them below the second.
_FEWEST_STRETCHES, _MOST_STRETCHES = 12, 160
# A stretch is full if it has this share of the usual number of days.
_FULL = 0.3
# A line through fewer leaves nothing to judge it by.
_LEAST = 4
# The lasting swings' share of all swings, and the season's variance over theirs.
_LASTING, _SEASON = (0.3, 0.9, 0.999), (0.1, 2.0, 40.0, 800.0)
# Their memory runs from half a stretch to this share of the series. A longer one is a trend.
_MEMORIES, _LONGEST = 5, 1 / 3
# A priori, each memory's weight falls as the root of its length.
_SHORTER = 1.0
# They may be rough or smooth.
_KINDS = ("exponential", "matern52")
# Draws of the slope behind its interval.
_SLOPES = 20_000


def stretches(days: np.ndarray) -> np.ndarray:
    """Which stretch (T,) each of these ascending days is in."""
    if (span := np.ptp(days) + 1) < YEAR:
        labels = (days - days[0]) * _FEWEST_STRETCHES // span
    else:
        months = to_times(days).astype("datetime64[M]").astype(int)
        labels = (months - months[0]) // (np.ptp(months) // _MOST_STRETCHES + 1)
    _, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    # A few odd days would be far noisier than the rest, so they join the nearest full stretch.
    middles, full = np.bincount(index, days) / counts, counts >= _FULL * np.median(counts)
    return np.asarray(np.abs(middles[:, None] - middles[full]).argmin(axis=1)[index])


class _Line(NamedTuple):
    """Generalised least squares, for one covariance."""

    slope: np.ndarray  # (M,): the weights that give it
    variance: float  # its own, for a unit scale
    residuals: np.ndarray  # (M - 2, M): what gives them, whitened
    log_determinant: float

    @classmethod
    def of(cls, years: np.ndarray, covariance: np.ndarray) -> "_Line":
        lower = np.linalg.cholesky(covariance)
        whiten = solve_triangular(lower, np.eye(len(years)), lower=True)
        axes, upper = np.linalg.qr(
            whiten @ np.column_stack([np.ones(len(years)), years]), "complete"
        )
        rows, pivots = axes.T @ whiten, np.append(lower.diagonal(), upper.diagonal())
        return cls(
            rows[1] / upper[1, 1], upper[1, 1] ** -2, rows[2:], 2 * np.log(np.abs(pivots)).sum()
        )


class Trend:
    """For series whose stretches have these mean ``days`` (M,)."""

    def __init__(self, days: np.ndarray) -> None:
        years = (days - days.mean()) / YEAR
        self._lines: list[_Line] = []
        self._deviances: list[float] = []
        if len(days) < _LEAST:
            return
        lag, step = np.abs(years[:, None] - years), np.median(np.diff(years))
        season = np.exp(-4 * np.sin(np.pi * lag) ** 2)
        memories = np.geomspace(step / 2, max(_LONGEST * np.ptp(years), step), _MEMORIES)
        for share, memory, size, kind in product(_LASTING, memories, _SEASON, _KINDS):
            lasting = correlation(kind, np.minimum(lag / memory, FARTHEST))
            swings = share * lasting + (1 - share) * (lag == 0)
            self._deviances.append(_SHORTER * np.log(memory))
            self._lines.append(_Line.of(years, swings + size * season))

    def slope(self, series: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Its mean and 95% interval (3,) per year, from draws (B, M). NaN if M is too small."""
        if not self._lines:
            return np.full(3, np.nan)
        series = series - series.mean(axis=1, keepdims=True)
        free = series.shape[1] - 2
        squares = np.array([((line.residuals @ series.T) ** 2).sum(axis=0) for line in self._lines])
        squares += 1e-300
        fixed = np.add(self._deviances, [line.log_determinant for line in self._lines])
        logs = -0.5 * (free * np.log(squares).T + fixed).T
        # Each draw of the series counts alike, and weighs the covariances for itself.
        shares = np.exp(logs - logs.max(axis=0))
        shares = (shares / shares.sum(axis=0)).ravel() / len(series)
        slopes = np.array([series @ line.slope for line in self._lines]).ravel()
        sds = np.sqrt(squares.T * [line.variance / free for line in self._lines]).T.ravel()
        picked = rng.choice(len(shares), _SLOPES, p=shares / shares.sum())
        errors = sds[picked] * rng.standard_t(free, _SLOPES)
        drawn = np.concatenate([slopes[picked] + errors, slopes[picked] - errors])
        return np.array([shares @ slopes, *np.quantile(drawn, [0.025, 0.975])])
