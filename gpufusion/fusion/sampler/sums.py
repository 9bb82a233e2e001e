"""Sums over a site's basis functions, which several steps need."""

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import by_chain
from gpufusion.backend.portable import (
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    helper,
    portable,
)


@helper
def gram_times(gram: Array4, curve: Array3, c: int, j: int, i: Lane) -> float:
    """Row j of ``gram @ curve``, for one chain and site."""
    total = 0.0
    for other in range(max(j - gram.shape[1] + 1, 0), min(j + gram.shape[1], curve.shape[1])):
        total += gram[c, abs(j - other), max(j, other), i] * curve[c, other, i]
    return total


@helper
def gram_square(gram: Array4, curve: Array3, c: int, j: int, i: Lane) -> float:
    """What row j adds to ``curve' gram curve``, from the rows up to it alone."""
    earlier = 0.0
    for k in range(1, min(gram.shape[1], j + 1)):
        earlier += gram[c, k, j, i] * curve[c, j - k, i]
    return curve[c, j, i] * (gram[c, 0, j, i] * curve[c, j, i] + 2 * earlier)


@portable
def _residual(
    c: Thread, j: Thread, i: Lane, gram: Array4, score: Array3, curve: Array3, out: Array3
) -> None:
    out[c, j, i] = score[c, j, i] - gram_times(gram, curve, c, j, i)


def band_residual(backend: Backend, gram: Array, score: Array, curve: Array) -> Array:
    """``score - gram @ curve`` for (C or 1, m, n), (W, m, n) and (C, m, n)."""
    residual = backend.xp.empty(curve.shape)
    backend.run(_residual, curve.shape, by_chain(gram), score, curve, residual)
    return residual


@portable
def _explained(c: Thread, i: Lane, gram: Array4, score: Array3, curve: Array3, out: Array2) -> None:
    total = 0.0
    for j in range(curve.shape[1]):
        total += 2 * score[c, j, i] * curve[c, j, i] - gram_square(gram, curve, c, j, i)
    out[c, i] = total


def explained_squares(backend: Backend, gram: Array, score: Array, curve: Array) -> Array:
    """What each site's curve takes off its observations' sum of squares, (C, n)."""
    explained = backend.xp.empty((len(curve), curve.shape[2]))
    backend.run(_explained, explained.shape, by_chain(gram), score, curve, explained)
    return explained


@helper
def column_square(values: Array3, c: int, i: Lane) -> float:
    """The sum of squares of ``values[c, :, i]``."""
    total = 0.0
    for j in range(values.shape[1]):
        total += values[c, j, i] * values[c, j, i]
    return total


@portable
def _squares(c: Thread, i: Lane, values: Array3, out: Array2) -> None:
    out[c, i] = column_square(values, c, i)


def column_squares(backend: Backend, values: Array) -> Array:
    """The sums of squares (C, k) of ``values`` (C, m, k)."""
    squares = backend.xp.empty((len(values), values.shape[2]))
    backend.run(_squares, squares.shape, values, squares)
    return squares


@portable
def _tensor_gram(
    c: Thread, k: Thread, row: Thread, i: Lane, factors: Array4, weights: Array4, gram: Array4
) -> None:
    q = weights.shape[2]
    total = 0.0
    if row >= k:
        lag = row // q - (row - k) // q
        if lag < len(factors):
            for term in range(weights.shape[1]):
                weight = weights[c, term, row % q, (row - k) % q]
                if weight != 0.0:
                    total += weight * factors[lag, row // q, term, i]
    gram[c, k, row, i] = total


def tensor_gram(backend: Backend, factors: Array, weights: Array) -> Array:
    """Each chain's sum of B Kronecker products, banded: (C, W q, m q, n).

    ``factors`` (W, m, B, n) are banded and supply the slow index. ``weights`` (C, B, q, q) are
    dense and symmetric.
    """
    bands, m, _, n = factors.shape
    chains, _, q, _ = weights.shape
    gram = backend.xp.empty((chains, bands * q, m * q, n))
    backend.run(_tensor_gram, gram.shape, factors, backend.xp.ascontiguousarray(weights), gram)
    return gram
