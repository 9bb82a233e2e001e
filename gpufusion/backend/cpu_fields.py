"""Compiled kernels for the element-wise work around the fields' steps. See `FieldSystem`.

A task is one chain. Grams come with a leading axis, of length one where the chains share them.
"""

import numpy as np
from numba import prange
from numpy import ndarray

from gpufusion.backend.base import TINY
from gpufusion.backend.jit import kernel, launcher
from gpufusion.backend.simd import borrow


@kernel
def _own(array: ndarray, chain: int) -> ndarray:
    return array[chain if array.shape[0] > 1 else 0]


@kernel
def _subtract_row(gram: ndarray, curve: ndarray, j: int, out: ndarray) -> None:
    """Take row j of ``gram @ curve`` from ``out`` (n,), for one chain's ``curve`` (m, n)."""
    bands, m, n = gram.shape
    for other in range(max(j - bands + 1, 0), min(j + bands, m)):
        band, values = gram[abs(j - other), max(j, other)], curve[other]
        for i in range(n):
            out[i] -= band[i] * values[i]


@kernel
def _residual_row(
    gram: ndarray, score: ndarray, curve: ndarray, chain: int, j: int, out: ndarray
) -> None:
    own = _own(score, chain)[j]
    for i in range(out.shape[0]):
        out[i] = own[i]
    _subtract_row(_own(gram, chain), curve[chain], j, out)


@kernel
def tensor_gram(worker: int, workers: int, operands: tuple) -> None:
    """See `Backend.tensor_gram`."""
    factors, weights, gram = borrow(operands)
    chains, bands, m, n = gram.shape
    q = weights.shape[2]
    for chain in range(worker, chains, workers):
        for row in range(m):
            for k in range(bands):
                out, column = gram[chain, k, row], row - k
                out.fill(0.0)
                lag = row // q - column // q
                if column < 0 or lag >= factors.shape[0]:
                    continue
                for term in range(weights.shape[1]):
                    weight = weights[chain, term, row % q, column % q]
                    if weight != 0.0:
                        values = factors[lag, row // q, term]
                        for i in range(n):
                            out[i] += weight * values[i]


@launcher
def tensor_gram_parallel(workers: int, operands: tuple) -> None:
    for worker in prange(workers):
        tensor_gram(np.intp(worker), workers, operands)


@kernel
def band_residual(worker: int, workers: int, operands: tuple) -> None:
    """See `Backend.band_residual`."""
    gram, score, curve, residual = borrow(operands)
    for chain in range(worker, curve.shape[0], workers):
        for j in range(curve.shape[1]):
            _residual_row(gram, score, curve, chain, j, residual[chain, j])


@launcher
def band_residual_parallel(workers: int, operands: tuple) -> None:
    for worker in prange(workers):
        band_residual(np.intp(worker), workers, operands)


@kernel
def field_targets(worker: int, workers: int, operands: tuple, first: int, step: int) -> None:
    """See `Backend.field_targets`."""
    gram, score, curve, scatter, values, multipliers, precisions, scale, target = borrow(operands)
    chains, count, n = target.shape
    root = np.empty(n)
    for chain in range(worker, chains, workers):
        p_y, p_c = precisions[0, chain], precisions[1, chain]
        ratio = p_c / p_y
        for index in range(count):
            j = first + index * step
            out, diagonal, own = target[chain, index], _own(gram, chain)[0, j], scatter[chain, j]
            _residual_row(gram, score, curve, chain, j, out)
            for i in range(n):
                weight = p_c / (diagonal[i] + ratio)
                root[i] = np.sqrt(diagonal[i] * weight) + TINY
                out[i] = root[i] * own[i] + weight * out[i] / root[i]
            for field in range(values.shape[0]):
                row = scale[field, chain, index]
                by = multipliers[field, chain, j]
                old = values[field, chain, j]
                for i in range(n):
                    row[i] = root[i] * by[i]
                    out[i] += row[i] * old[i]


@launcher
def field_targets_parallel(workers: int, operands: tuple, first: int, step: int) -> None:
    for worker in prange(workers):
        field_targets(np.intp(worker), workers, operands, first, step)


@kernel
def move_field(
    worker: int, workers: int, operands: tuple, field: int, first: int, step: int
) -> None:
    """See `Backend.move_field`."""
    gram, _, curve, scatter, values, multipliers, precisions, new = borrow(operands)
    chains, count, n = new.shape
    change, absorbed = np.empty(n), np.empty(n)
    for chain in range(worker, chains, workers):
        ratio = precisions[1, chain] / precisions[0, chain]
        for index in range(count):
            j = first + index * step
            old, by, to = values[field, chain, j], multipliers[field, chain, j], new[chain, index]
            diagonal, total, own = _own(gram, chain)[0, j], curve[chain, j], scatter[chain, j]
            for i in range(n):
                change[i] = by[i] * (to[i] - old[i])
                absorbed[i] = change[i] * diagonal[i] / (diagonal[i] + ratio)
            for i in range(n):
                old[i] = to[i]
                total[i] += change[i] - absorbed[i]
                own[i] -= absorbed[i]


@launcher
def move_field_parallel(workers: int, operands: tuple, field: int, first: int, step: int) -> None:
    for worker in prange(workers):
        move_field(np.intp(worker), workers, operands, field, first, step)


@kernel
def field_line(worker: int, workers: int, operands: tuple, field: int) -> None:
    """See `Backend.field_line`. ``terms`` (2, C, n) comes as zeros."""
    gram, score, curve, scatter, _, multipliers, precisions, direction, terms = borrow(operands)
    chains, m, n = direction.shape
    followed, row = np.empty((m, n)), np.empty(n)
    for chain in range(worker, chains, workers):
        p_y, p_c, own_gram = precisions[0, chain], precisions[1, chain], _own(gram, chain)
        ratio, slope, curvature = p_c / p_y, terms[0, chain], terms[1, chain]
        for j in range(m):
            by, along, diagonal = multipliers[field, chain, j], direction[chain, j], own_gram[0, j]
            out, own = followed[j], scatter[chain, j]
            for i in range(n):
                moved = by[i] * along[i]
                row[i] = moved * diagonal[i] / (diagonal[i] + ratio)
                out[i] = moved - row[i]
            for i in range(n):
                slope[i] += p_c * row[i] * own[i]
                curvature[i] += p_c * row[i] * row[i]
        for j in range(m):
            out = followed[j]
            _residual_row(gram, score, curve, chain, j, row)
            for i in range(n):
                slope[i] += p_y * out[i] * row[i]
                row[i] = 0.0
            _subtract_row(own_gram, followed, j, row)
            for i in range(n):
                curvature[i] -= p_y * out[i] * row[i]


@launcher
def field_line_parallel(workers: int, operands: tuple, field: int) -> None:
    for worker in prange(workers):
        field_line(np.intp(worker), workers, operands, field)
