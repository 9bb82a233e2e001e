"""Roots of covariances: linear maps that turn independent normal weights into a Gaussian process.

A process whose covariance is a product over space and time is ``space root x weights x time
root``. Arrays have their places or weights in space first, and those in time last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gpufusion.backend import Array, Backend
from gpufusion.bases.knots import evenly_spread
from gpufusion.bases.space import FARTHEST, correlation

Linear = Callable[[Array], Array]

# A field is exact at this many places. Each further one follows so many that came before it.
EXACT_PLACES, _PARENTS = 1024, 16
# Each level is small beside those before it, so that its own places are seldom neighbours.
_GROWTH = 1.15
# Places that are kriged at once.
_RUN = 4096
# The share of a field's variance that its main patterns may leave out.
_FINE_DETAIL = 0.003
# Of the variance, on a diagonal: places may coincide, and smooth correlations are near singular.
_JITTER = 1e-9
# A factorisation that fails is tried again with this many times the jitter.
_RETRY = 1e3
# Four years hold a whole number of days, so a circle of that length holds an annual cycle exactly.
_CIRCLE, _MOST_DOUBLINGS = 1461, 7
# The share of a series' variance that its waves may miss.
_MISSED = 1e-5
# A wave and its mirror image must be kept together, and rounding leaves them within this ratio.
_MIRROR = 0.999
# Up to this many weights, a product with a matrix beats a Fourier transform.
_DENSE = 512
# Dates of a Markov series that one product advances.
_BLOCK = 64


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """L with ``L L' = covariance``, which may be singular."""
    jitter = _JITTER * (covariance.diagonal().max(initial=0.0) or 1.0) * np.eye(len(covariance))
    try:
        return np.linalg.cholesky(covariance + jitter)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(covariance + _RETRY * jitter)


class SpaceRoot(NamedTuple):
    """The first few places, the *anchors*, depend on the leading weights alone."""

    size: int  # how many weights it takes
    anchors: np.ndarray  # (anchors, leading weights)
    apply: Linear  # from (size, k) to (places, k)


def _level(
    family: str, points: np.ndarray, first: int, last: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Kriging weights (k, first) of the points ``first:last`` on earlier ones, and the sds left."""
    parents = KDTree(points[:first]).query(points[first:last], _PARENTS)[1]
    weights, left = np.empty(parents.shape), np.empty(len(parents))
    for run in (slice(k, k + _RUN) for k in range(0, len(parents), _RUN)):
        near = points[parents[run]] - points[first:last][run, None]
        squares = (near**2).sum(axis=2)
        apart = squares[:, :, None] + squares[:, None] - 2 * near @ near.transpose(0, 2, 1)
        among, cross = (
            correlation(family, np.sqrt(square.clip(0.0, FARTHEST**2)))
            for square in (apart, squares)
        )
        among += _JITTER * np.eye(_PARENTS)
        weights[run] = np.linalg.solve(among, cross[:, :, None])[:, :, 0]
        left[run] = 1 - (weights[run] * cross).sum(axis=1)
    starts = _PARENTS * np.arange(len(parents) + 1)
    matrix = sparse.csr_array((weights.ravel(), parents.ravel(), starts), (len(parents), first))
    return matrix, np.sqrt(left.clip(0.0))[:, None]


def field_root(family: str, points: np.ndarray, anchors: int, backend: Backend) -> SpaceRoot:
    """Of ``correlation(family, distance)`` at ``points`` (n, dimensions).

    Beyond `EXACT_PLACES`, the places come in ever denser levels, and each is kriged from its
    nearest in earlier ones (Vecchia 1988). So the cost is linear in their number.
    """
    n, put = len(points), backend.to_device
    exact, order = max(anchors, min(n, EXACT_PLACES)), np.arange(n)
    if n > exact:
        order[anchors:] = anchors + evenly_spread(points[anchors:])
    points = points[order]
    scaled = np.minimum(cdist(points[:exact], points[:exact]), FARTHEST)
    lower = lower_root(correlation(family, scaled))
    levels, first = [], exact
    while first < n:
        last = min(int(_GROWTH * first), n)
        weights, sd = _level(family, points, first, last)
        levels.append((slice(first, last), backend.sparse_product(weights), put(sd)))
        first = last
    dense, back = put(lower), put(np.argsort(order))

    def apply(weights: Array) -> Array:
        if not levels:
            return dense @ weights
        field = backend.xp.zeros(weights.shape)
        field[:exact] = dense @ weights[:exact]
        for rows, parents, sd in levels:
            field[rows] = parents(field[: rows.start]) + sd * weights[rows]
        return field.take(back, axis=0)

    return SpaceRoot(n, lower[:anchors, :anchors], apply)


def smooth_root(family: str, points: np.ndarray, backend: Backend) -> SpaceRoot:
    """Nearly `field_root`, but quicker at few places, where it takes only the main patterns."""
    if len(points) > EXACT_PLACES:
        return field_root(family, points, 0, backend)
    eigenvalues, axes = np.linalg.eigh(
        correlation(family, np.minimum(cdist(points, points), FARTHEST))
    )
    kept = eigenvalues.cumsum() > _FINE_DETAIL * len(points)
    functions = axes[:, kept] * np.sqrt(eigenvalues[kept])
    patterns = backend.to_device(
        functions / (np.linalg.norm(functions, axis=1, keepdims=True) + 1e-9)
    )
    return SpaceRoot(int(kept.sum()), np.empty((0, 0)), lambda weights: patterns @ weights)


class TimeMap(NamedTuple):
    forward: Linear  # from weights (k, size) to days (k, T)
    backward: Linear  # its transpose


class TimeRoot(NamedTuple):
    size: int  # how many weights it takes
    onto: Callable[[np.ndarray], TimeMap]  # for some of its days, by their indices


def dense_root(functions: np.ndarray, backend: Backend) -> TimeRoot:
    """Of ``functions @ functions.T``, from (T, size)."""

    def onto(index: np.ndarray) -> TimeMap:
        rows = backend.to_device(functions[index])
        return TimeMap(lambda weights: weights @ rows.T, lambda values: values @ rows)

    return TimeRoot(functions.shape[1], onto)


def scattering(index: np.ndarray, size: int, backend: Backend) -> Linear:
    """What puts the columns of (k, len(index)) at ``index`` among ``size``, with zeros between."""
    source, xp = np.full(size, len(index)), backend.xp
    source[index] = np.arange(len(index))
    columns = backend.to_device(source)

    def scatter(values: Array) -> Array:
        padded = xp.concatenate([values, xp.zeros((len(values), 1))], axis=1)
        return padded.take(columns, axis=1)

    return scatter


def daily_root(count: int, backend: Backend) -> TimeRoot:
    """Of so many independent days."""

    def onto(index: np.ndarray) -> TimeMap:
        chosen = backend.to_device(index)
        return TimeMap(
            lambda weights: weights if len(index) == count else weights.take(chosen, axis=1),
            scattering(index, count, backend),
        )

    return TimeRoot(count, onto)


def _spectrum(by_lag: Callable[[np.ndarray], np.ndarray], span: int) -> np.ndarray | None:
    """Each wave's variance, on the least circle with none negative (Dietrich and Newsam 1997)."""
    for doublings in range(_MOST_DOUBLINGS):
        steps = np.arange((2 * span // _CIRCLE + 1) * _CIRCLE * 2**doublings, dtype=float)
        variances = fft.fft(by_lag(np.minimum(steps, len(steps) - steps))).real / len(steps)
        if -variances[variances < 0].sum() <= _MISSED * variances.sum():
            return np.asarray(variances.clip(0.0))
    return None


def _hartley(values: np.ndarray) -> np.ndarray:
    """Times the symmetric matrix of ``cos + sin``, along the last axis."""
    waves = fft.fft(values)
    return np.asarray(waves.real - waves.imag)


def _wave_root(sd: np.ndarray, elapsed: np.ndarray, backend: Backend) -> TimeRoot:
    """On the host, as such series are few: nearly always one, for the whole lake."""

    def onto(index: np.ndarray) -> TimeMap:
        def forward(weights: Array) -> Array:
            return backend.to_device(_hartley(sd * backend.to_host(weights))[:, elapsed[index]])

        def backward(values: Array) -> Array:
            circle = np.zeros((len(values), len(sd)))
            circle[:, elapsed[index]] = backend.to_host(values)
            return backend.to_device(sd * _hartley(circle))

        return TimeMap(forward, backward)

    return TimeRoot(len(sd), onto)


def stationary_root(
    by_lag: Callable[[np.ndarray], np.ndarray], days: np.ndarray, backend: Backend
) -> TimeRoot:
    """Of a covariance that depends on the lag alone, on ascending whole ``days``.

    The weights are those of waves, of which a smooth series needs few.
    """
    elapsed = days - days[0]
    if (variances := _spectrum(by_lag, int(elapsed[-1]))) is not None:
        ranked, circle = np.sort(variances), len(variances)
        least = ranked[np.searchsorted(ranked.cumsum(), _MISSED * ranked.sum())]
        kept = np.flatnonzero(variances >= _MIRROR * least)
        if len(kept) <= min(len(days), _DENSE):
            angle = 2 * np.pi * np.arange(circle) / circle
            waves = (np.cos(angle) + np.sin(angle))[np.outer(elapsed, kept) % circle]
            return dense_root(waves * np.sqrt(variances[kept]), backend)
        if len(days) > _DENSE:
            return _wave_root(np.sqrt(variances), elapsed, backend)
    table = by_lag(np.arange(elapsed[-1] + 1.0))
    return dense_root(lower_root(table[np.abs(days[:, None] - days)]), backend)


def markov_root(clock: np.ndarray, backend: Backend) -> Linear:
    """From weights (k, T) to series with the correlation ``exp(-|clock_t - clock_u|)``."""
    steps, blocks = np.diff(clock, prepend=-np.inf), []
    for dates in (slice(k, k + _BLOCK) for k in range(0, len(clock), _BLOCK)):
        fading = np.triu(np.exp(-(clock[dates] - clock[dates, None]).clip(0.0, FARTHEST)))
        fresh = np.sqrt(-np.expm1(-2 * steps[dates]))[:, None] * fading
        carried = np.exp(-min(steps[dates.start], FARTHEST)) * fading[:1]
        blocks.append((dates, backend.to_device(fresh), backend.to_device(carried)))

    def apply(weights: Array) -> Array:
        pieces = [weights[:, :1]]
        for dates, fresh, carried in blocks:
            pieces.append(weights[:, dates] @ fresh + pieces[-1][:, -1:] * carried)
        return backend.xp.concatenate(pieces[1:], axis=1)

    return apply
