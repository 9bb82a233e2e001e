"""Penalised least squares for many series with different gaps, and PCA of the coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Tried penalties, relative to the one that makes the traces of the two quadratic forms equal.
RATIOS = np.logspace(-7, 7, 113)
# A common penalty is chosen on about this many series.
_SAMPLE = 500
_RUN = 2**22


class Statistics(NamedTuple):
    gram: np.ndarray  # (n, K, K)
    score: np.ndarray  # (n, K)
    squares: np.ndarray  # (n,)
    size: np.ndarray  # (n,)


class Path(NamedTuple):
    """Each series' fit under each of L penalties, (n, L)."""

    penalty: np.ndarray
    freedom: np.ndarray  # the trace of the smoother
    gcv: np.ndarray
    penalised_squares: np.ndarray
    log_determinant: np.ndarray  # of gram + penalty * roughness


class Smooth(NamedTuple):
    coefficients: np.ndarray  # (n, K)
    penalty: np.ndarray  # (n,)
    freedom: np.ndarray
    gcv: np.ndarray


def statistics(design: np.ndarray, values: np.ndarray) -> Statistics:
    """Of ``values`` (n, T) with NaN in the gaps, on a ``design`` (T, K)."""
    seen, known = np.isfinite(values), np.nan_to_num(values).astype(float)
    gram = (design.T * seen[:, None]) @ design
    return Statistics(gram, known @ design, (known**2).sum(axis=1), seen.sum(axis=1))


def _runs(design: np.ndarray, values: np.ndarray) -> Iterator[Statistics]:
    step = max(_RUN // (design.shape[1] * max(design.shape)), 1)
    for first in range(0, len(values), step):
        yield statistics(design, values[first : first + step])


def _gcv(count: np.ndarray, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """``count x squares / (count - freedom)^2``.

    It is infinite where under one degree of freedom is left, as rounding would decide it.
    """
    left = count - freedom
    return np.where(left >= 1, count * np.maximum(squares, 0) / np.maximum(left, 1) ** 2, np.inf)


def path(sums: Statistics, roughness: np.ndarray, unit: float) -> Path:
    """Under the penalties ``unit * RATIOS``, from one eigendecomposition for each series."""
    whole = sums.gram + unit * roughness
    # The ridge stands in for data that do not settle even the unpenalised part, as on a line.
    root = np.linalg.cholesky(whole + 1e-12 * whole.max() * np.eye(len(roughness)))
    inverse = np.linalg.inv(root)
    shares, vectors = np.linalg.eigh(inverse @ sums.gram @ inverse.transpose(0, 2, 1))
    rotated = (sums.score[:, None] @ inverse.transpose(0, 2, 1) @ vectors) ** 2
    shares = shares.clip(0, 1)[:, None]
    height = shares + RATIOS[:, None] * (1 - shares)
    left = sums.squares[:, None] - (rotated / height).sum(axis=2)
    squares = left - (rotated * (height - shares) / height**2).sum(axis=2)
    freedom = (shares / height).sum(axis=2)
    logs = 2 * np.log(root.diagonal(0, 1, 2)).sum(axis=1)[:, None] + np.log(height).sum(axis=2)
    penalty = np.broadcast_to(unit * RATIOS, left.shape)
    return Path(penalty, freedom, _gcv(sums.size[:, None], squares, freedom), left, logs)


def solve(sums: Statistics, roughness: np.ndarray, penalty: np.ndarray) -> Smooth:
    """Under each series' ``penalty`` (n,)."""
    whole = sums.gram + penalty[:, None, None] * roughness
    whole += 1e-12 * sums.gram.max() * np.eye(len(roughness))
    solved = np.linalg.solve(whole, np.concatenate([sums.score[:, :, None], sums.gram], axis=2))
    weights, freedom = solved[:, :, 0], solved[:, :, 1:].trace(0, 1, 2)
    fitted = (sums.gram @ weights[:, :, None])[:, :, 0]
    squares = sums.squares - (weights * (2 * sums.score - fitted)).sum(axis=1)
    return Smooth(weights, penalty, freedom, _gcv(sums.size, squares, freedom))


def penalty_unit(design: np.ndarray, roughness: np.ndarray) -> float:
    return float((design**2).sum() / roughness.trace())


def _best(gcv: np.ndarray) -> np.ndarray:
    """The index of the least along the last axis. Of equals, the smoothest."""
    return gcv.shape[-1] - 1 - gcv[..., ::-1].argmin(axis=-1)


def fit(
    design: np.ndarray,
    roughness: np.ndarray,
    values: np.ndarray,
    penalty: float | str,
    most_freedom: float = np.inf,
) -> Smooth:
    """Minimise ``|values - design c|^2 + penalty c' roughness c`` for each row of (n, T).

    ``"each"`` gives every row the penalty with its least generalised cross-validation score that
    leaves at most ``most_freedom``. ``"common"`` gives all the one with the least mean score.
    """
    unit, parts = penalty_unit(design, roughness), []
    if penalty == "common":
        sample = _runs(design, values[:: len(values) // _SAMPLE + 1])
        scores = np.concatenate([path(sums, roughness, unit).gcv for sums in sample])
        # The few sparsest series must not veto the penalty that suits the rest.
        usable = np.isfinite(scores)
        ceiling = np.where(usable, scores, 0).max(axis=1, keepdims=True)
        total = np.where(usable, scores, ceiling).sum(axis=0)
        penalty = unit * RATIOS[_best(np.where(usable.mean(axis=0) >= 0.5, total, np.inf))]
    for sums in _runs(design, values):
        if penalty == "each":
            tried = path(sums, roughness, unit)
            chosen = (
                unit * RATIOS[_best(np.where(tried.freedom <= most_freedom, tried.gcv, np.inf))]
            )
        else:
            chosen = np.full(len(sums.size), penalty)
        parts.append(solve(sums, roughness, chosen))
    return Smooth(*map(np.concatenate, zip(*parts, strict=True)))


class Components(NamedTuple):
    mean: np.ndarray  # (K,)
    functions: np.ndarray  # (P, K): orthonormal under the metric
    scores: np.ndarray  # (n, P)
    variances: np.ndarray  # (P,)
    shares: np.ndarray  # (P,)


def components(coefficients: np.ndarray, metric: np.ndarray, count: int) -> Components:
    """Of functions with ``coefficients`` (n, K), whose basis has the inner products ``metric``."""
    mean = coefficients.mean(axis=0)
    values, vectors = np.linalg.eigh(metric)
    centred = coefficients - mean
    left, singular, _ = np.linalg.svd(centred @ (vectors * np.sqrt(values.clip(0))), False)
    count = min(count, len(centred) - 1, max(int((singular > 1e-9 * singular[0]).sum()), 1))
    left, variances = left[:, :count], singular**2 / (len(centred) - 1)
    functions = (left / singular[:count]).T @ centred
    return Components(
        mean,
        functions,
        left * singular[:count],
        variances[:count],
        (variances / variances.sum())[:count],
    )


def evaluated(pca: Components, design: np.ndarray) -> Components:
    """With the mean and the functions on a ``design`` (T, K), each signed to be mostly positive."""
    functions = pca.functions @ design.T
    sign = np.where((functions**3).sum(axis=1) < 0, -1.0, 1.0)
    return pca._replace(
        mean=design @ pca.mean, functions=sign[:, None] * functions, scores=sign * pca.scores
    )
