"""Compiled kernels for the element-wise work around the fields' steps. See `FieldSystem`."""

import numpy as np
from numpy import ndarray

from gpufusion.backend.base import TINY
from gpufusion.backend.jit import kernel
from gpufusion.backend.simd import borrow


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
    own = score[chain if score.shape[0] > 1 else 0, j]
    for i in range(out.shape[0]):
        out[i] = own[i]
    _subtract_row(gram, curve[chain], j, out)


@kernel
def band_residual(gram: ndarray, score: ndarray, curve: ndarray, residual: ndarray) -> None:
    """See `Backend.band_residual`."""
    for chain in range(curve.shape[0]):
        for j in range(curve.shape[1]):
            _residual_row(gram, score, curve, chain, j, residual[chain, j])


@kernel
def field_targets(operands: tuple, first: int, step: int, scale: ndarray, target: ndarray) -> None:
    """See `Backend.field_targets`."""
    gram, score, curve, scatter, values, multipliers, precisions = borrow(operands)
    chains, count, n = target.shape
    root = np.empty(n)
    for chain in range(chains):
        p_y, p_c = precisions[0, chain], precisions[1, chain]
        ratio = p_c / p_y
        for index in range(count):
            j = first + index * step
            out, diagonal, own = target[chain, index], gram[0, j], scatter[chain, j]
            _residual_row(gram, score, curve, chain, j, out)
            for i in range(n):
                weight = p_c / (diagonal[i] + ratio)
                root[i] = np.sqrt(diagonal[i] * weight) + TINY
                out[i] = root[i] * own[i] + weight * out[i] / root[i]
            for field in range(values.shape[0]):
                row, by, old = (
                    scale[field, chain, index],
                    multipliers[field, chain, j],
                    values[field, chain, j],
                )
                for i in range(n):
                    row[i] = root[i] * by[i]
                    out[i] += row[i] * old[i]


@kernel
def move_field(operands: tuple, field: int, first: int, step: int, new: ndarray) -> None:
    """See `Backend.move_field`."""
    gram, _, curve, scatter, values, multipliers, precisions = borrow(operands)
    chains, count, n = new.shape
    change, absorbed = np.empty(n), np.empty(n)
    for chain in range(chains):
        ratio = precisions[1, chain] / precisions[0, chain]
        for index in range(count):
            j = first + index * step
            old, by, to = values[field, chain, j], multipliers[field, chain, j], new[chain, index]
            diagonal, total, own = gram[0, j], curve[chain, j], scatter[chain, j]
            for i in range(n):
                change[i] = by[i] * (to[i] - old[i])
                absorbed[i] = change[i] * diagonal[i] / (diagonal[i] + ratio)
            for i in range(n):
                old[i] = to[i]
                total[i] += change[i] - absorbed[i]
                own[i] -= absorbed[i]


@kernel
def field_line(operands: tuple, field: int, direction: ndarray, terms: ndarray) -> None:
    """See `Backend.field_line`. ``terms`` (2, C, n) comes as zeros."""
    gram, score, curve, scatter, _, multipliers, precisions = borrow(operands)
    chains, m, n = direction.shape
    followed, row = np.empty((m, n)), np.empty(n)
    for chain in range(chains):
        p_y, p_c = precisions[0, chain], precisions[1, chain]
        ratio, slope, curvature = p_c / p_y, terms[0, chain], terms[1, chain]
        for j in range(m):
            by, along, diagonal = multipliers[field, chain, j], direction[chain, j], gram[0, j]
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
            _subtract_row(gram, followed, j, row)
            for i in range(n):
                curvature[i] -= p_y * out[i] * row[i]
