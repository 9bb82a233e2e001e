"""The finer field that ``auto`` adds: what the basis is too smooth to show.

The residuals are averaged about the nodes of ever finer grids, and at last taken pixel by pixel.
Each node's series is a regression (its mean, its season and its share in the patterns), plus a
part that persists from date to date, plus a part of the day. What a grid explains is taken away
before the next. The cost is linear in the values.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# Values worked on at once, and those from which a level's variances are estimated.
_RUN, _SAMPLE = 2**20, 2**19
# A node's footprint acts like this many independent parts, when cloud hides some of it.
_PARTS = 12.0
# A pixel's noise is shrunk to the lake's as if that had been seen on this many more dates.
_NOISE_DATES = 12
_TINY = 1e-10


class Level(NamedTuple):
    """The variances of one grid's nodes."""

    slopes: np.ndarray  # (q,): of the coefficients on the design
    lasting: float
    memory: float  # its correlation over one step
    daily: float


def _hats(points: np.ndarray, spacing: float) -> sparse.csr_array:
    """Bilinear weights (n, nodes) of the nodes that have water beside them."""
    scaled = (points - points.min(axis=0)) / spacing + 0.25
    cell, within = np.divmod(scaled, 1.0)
    x, y = (np.column_stack([1 - within[:, k], within[:, k]]) for k in range(2))
    height = int(cell[:, 1].max()) + 2
    corner = (cell[:, 0] * height + cell[:, 1]).astype(np.int64)
    node = np.unique(corner[:, None] + [0, 1, height, height + 1], return_inverse=True)[1]
    weights = (x[:, :, None] * y[:, None]).astype(np.float32).ravel()
    return sparse.csr_array((weights, node.ravel(), 4 * np.arange(len(points) + 1)))


def _regress(
    y: np.ndarray, weight: np.ndarray, design: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (n, q) and covariance of each row's coefficients, given precisions (n, T)."""
    pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    covariance = np.linalg.inv(
        (weight @ pairs).reshape(len(y), len(prior), -1) + np.diag(1 / prior)
    )
    return (covariance @ ((weight * y) @ design)[:, :, None])[:, :, 0], covariance


def _fit_level(
    y: np.ndarray, error: np.ndarray, design: np.ndarray, steps: np.ndarray | None
) -> Level:
    """From series (n, T) whose sampling variances are ``error``, infinite in the gaps."""
    every = y.size // _SAMPLE + 1
    y, error = y[::every].astype(float), error[::every].astype(float)
    spread = max(float(np.average(y**2, weights=1 / (error + np.mean(y**2) + _TINY))), _TINY)
    slopes = np.full(design.shape[1], 0.1 * spread)
    for _ in range(4):
        weight = 1 / (spread + error)
        mean, covariance = _regress(y, weight, design, slopes)
        # MacKay's update, which unlike EM's reaches zero quickly.
        settled = np.maximum(1 - covariance.diagonal(0, 1, 2) / slopes, _TINY).sum(axis=0)
        slopes = np.maximum((mean**2).sum(axis=0) / settled, 1e-6 * spread)
        left, trust = y - mean @ design.T, weight**2
        freedom = max(1 - settled.sum() / (spread * weight).sum(), 0.2)
        excess = left**2 / freedom - np.where(weight > 0, error, 0.0)
        spread = max(float(np.average(excess, weights=trust)), 0.02 * spread, _TINY)
    if steps is None:
        return Level(slopes, 0.0, 0.0, spread)
    lagged = []
    for lag in (1, 2):
        first = np.flatnonzero(np.isin(steps + lag, steps))
        second = np.searchsorted(steps, steps[first] + lag)
        pair = weight[:, first] * weight[:, second]
        product = (pair * left[:, first] * left[:, second]).sum() / (pair.sum() + _TINY)
        # Taking out a node's mean has lowered every covariance by that mean's variance.
        lagged.append(float(product) + (1 - freedom) * spread / design.shape[1])
    if lagged[0] <= 0:
        return Level(slopes, 0.0, 0.0, spread)
    memory = float(np.clip(max(lagged[1] / lagged[0], lagged[0] / spread), 0.3, 0.98))
    lasting = min(lagged[0] / memory, 0.98 * spread)
    return Level(slopes, lasting, memory, spread - lasting)


def smooth_series(
    y: np.ndarray, noise: np.ndarray, variance: float, keeps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (T, n) of stationary AR(1) series seen as ``y`` with this ``noise``.

    ``keeps`` (T - 1,) are the correlations between successive dates.
    """
    # Forward and backward filters each bring what the other dates say, as a precision and a pull.
    precision, pull = 1 / noise - 1 / variance, y / noise
    for order, kept in ((range(len(y)), keeps), (range(len(y) - 1, -1, -1), keeps[::-1])):
        mean, spread = np.zeros(y.shape[1]), np.full(y.shape[1], variance)
        for t, keep in zip(order, [*kept, 0.0], strict=True):
            precision[t] += 1 / spread
            pull[t] += mean / spread
            gain = spread / (spread + noise[t])
            mean = keep * (mean + gain * (y[t] - mean))
            spread = keep**2 * spread * (1 - gain) + (1 - keep**2) * variance
    return pull / precision, 1 / precision


def _predict(
    y: np.ndarray, error: np.ndarray, design: np.ndarray, steps: np.ndarray | None, level: Level,
    with_daily: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Each node's mean and variance (n, T)."""
    slopes, covariance = _regress(
        y, 1 / (level.lasting + level.daily + error), design, level.slopes
    )
    pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    mean, variance = slopes @ design.T, covariance.reshape(len(y), -1) @ pairs.T
    if steps is not None and level.lasting > 0:
        own, noise = (np.ascontiguousarray(part.T) for part in (y - mean, level.daily + error))
        lasting, left = smooth_series(own, noise, level.lasting, level.memory ** np.diff(steps))
        mean, variance = mean + lasting.T, (variance + level.lasting) * (left.T / level.lasting)
    if not with_daily:
        return mean, variance
    gain = level.daily / (level.daily + error)
    return mean + gain * (y - mean), (1 - gain) * ((1 - gain) * variance + level.daily)


def _runs(rows: int, dates: int) -> list[slice]:
    step = max(_RUN // dates, 1)
    return [slice(first, first + step) for first in range(0, rows, step)]


def _nugget(residual: np.ndarray, seen: np.ndarray, points: np.ndarray) -> tuple[float, float]:
    """Half the variance of the difference between neighbours, and the usual distance to one."""
    rows = np.arange(0, len(points), residual.size // _SAMPLE + 1)
    distance, other = (part[:, 1] for part in KDTree(points).query(points[rows], k=2))
    both = seen[rows] & seen[other]
    squares = (both * (residual[rows] - residual[other]) ** 2).sum(dtype=float)
    apart = distance[distance > 0]
    return float(squares) / (2 * both.sum() + _TINY), float(np.median(apart)) if len(
        apart
    ) else np.inf


def _node_series(
    hats: sparse.csr_array, residual: np.ndarray, seen: np.ndarray, nugget: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means (nodes, T) about each node, and their sampling variances."""
    gather, shape = hats.T.tocsr(), (hats.shape[1], residual.shape[1])
    y, weight = gather @ residual, np.empty(shape, np.float32)
    for dates in _runs(shape[1], len(seen) // 8 + 1):
        weight[:, dates] = gather @ seen[:, dates].astype(np.float32)
    y /= weight + _TINY
    total = sum(
        float(np.square(residual[rows]).sum(dtype=float)) for rows in _runs(*residual.shape)
    )
    within = max((total - float((weight * y**2).sum(dtype=float))) / seen.sum() - nugget, 0.0)
    whole, squared = gather.sum(axis=1)[:, None], gather.power(2).sum(axis=1)[:, None]
    with np.errstate(divide="ignore"):
        error = (
            within / _PARTS * np.maximum(whole - weight, 0)
            + nugget * squared / (whole + _TINY)
            + _TINY
        )
        return y, (error / weight).astype(np.float32)


def add_detail(
    values: np.ndarray, mean: np.ndarray, variance: np.ndarray, points: np.ndarray,
    design: np.ndarray, steps: np.ndarray | None, spacing: float,
) -> None:  # fmt: skip
    """Add the finer field to ``mean``, and its doubt and the noise to ``variance``, in place.

    Args:
        values: (n, T) like those two, with NaN in the gaps.
        points: (n, 2), in the units of ``spacing``, which is that of the first grid.
        design: (T, q): what each node is regressed on.
        steps: Each date's place in a regular series, or ``None`` for independent images.
    """
    seen, residual = np.isfinite(values), values - mean
    residual[~seen] = 0.0
    nugget, pixel = _nugget(residual, seen, points)
    while spacing > 1.4 * pixel:
        hats, spacing = _hats(points, spacing), spacing / 2
        y, error = _node_series(hats, residual, seen, nugget)
        level = _fit_level(y, error, design, steps)
        # Where a node is well seen, it also makes up for the errors of all that is coarser.
        unsettled = 1 - (total := np.float32(level.lasting + level.daily)) / (total + error)
        for nodes in _runs(*y.shape):
            y[nodes], error[nodes] = _predict(y[nodes], error[nodes], design, steps, level, True)
        for rows in _runs(*values.shape):
            own = hats[rows]
            field = own @ y
            mean[rows] += field
            residual[rows] -= seen[rows] * field
            variance[rows] = variance[rows] * (own @ unsettled) + own @ error

    every = values.size // _SAMPLE + 1
    level = _fit_level(residual[::every], np.where(seen[::every], 0.0, np.inf), design, steps)
    for rows in _runs(*values.shape):
        own, error = residual[rows], np.where(seen[rows], 0.0, np.inf)
        field, doubt = _predict(own, error, design, steps, level, False)
        squares = (seen[rows] * ((own - field) ** 2 + doubt)).sum(axis=1) / level.daily
        share = (squares + _NOISE_DATES) / (seen[rows].sum(axis=1) + _NOISE_DATES)
        mean[rows] += field
        # The grids have absorbed some of the noise, which the neighbours' differences still show.
        variance[rows] += doubt + share[:, None] * max(level.daily, nugget - level.lasting)
