"""Compiled kernels for banded systems, vectorised across locations.

A task is one chain's tile of LANES locations, and each worker takes an equal run of tasks.
No sum crosses tasks, so results do not depend on the number of workers.

Paired systems interleave their unknowns as d_0, c_0, d_1, c_1, ..., which keeps them banded.
Row ``r`` of a tile's Cholesky factor holds ``1 / L[r, r]``, then ``L[r, r - 1]``, and so on.

Numba knows a tuple's length when it compiles. So for cubic B-splines ``unrolled`` has an item for
each series, and the short loops then have fixed lengths. For any other basis it is empty.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray

from gpufusion.backend.jit import kernel, launcher
from gpufusion.backend.simd import (
    LANES,
    aligned_zeros,
    borrow,
    load,
    prefetch,
    splat,
    store,
    subtract_product,
)
from gpufusion.backend.vector_math import log, sqrt

# Pivots multiplied together before one logarithm is taken: few enough never to overflow.
_PIVOTS_PER_LOG = 10
# Those of cubic B-splines.
UNROLLED_BANDS = 4


@kernel
def _fetch(array: ndarray, at: int) -> Any:
    """`load`, asking for the next tile's too. The hardware cannot follow so many rows at once."""
    prefetch(array, at + 2 * LANES - 1)
    return load(array, at)


@kernel
def _sizes(unrolled: tuple, series: int, bands: int) -> tuple[int, int, int]:
    """The series, the bands, and the width of a row of the factor."""
    if len(unrolled):
        series, bands = len(unrolled), UNROLLED_BANDS
    return series, bands, max(series * (bands - 1), series - 1) + 1


@kernel
def _rows(rows: int, width: int, margin: int) -> ndarray:
    """Space for a tile's rows, with so many rows of zeros on either side."""
    return aligned_zeros(rows + 2 * margin, width * LANES)[margin : margin + rows]


@kernel
def _factorise(
    operands: tuple, unrolled: tuple, series: int, chain: int, start: int, factor: ndarray,
    forward: ndarray,
) -> None:  # fmt: skip
    """Build one tile's precision and linear term b; leave L and ``L^-1 b``."""
    gram, score, mean, precisions, slope, covariate_gram, covariate_score = operands
    bands, m, n = gram.shape[1:]
    series, bands, width = _sizes(unrolled, series, bands)
    p_y, p_c = splat(precisions[0, chain]), splat(precisions[1, chain])
    p_x, p_d = splat(precisions[2, chain]), splat(precisions[3, chain])
    # Where this chain's values begin, in arrays that the chains do not share.
    chain_at = chain * m * n
    score_at = chain_at if score.shape[0] > 1 else 0
    gram_at = chain_at * bands if gram.shape[0] > 1 else 0
    zero = splat(0.0)
    for row in range(series * m):
        at = (row // series) * n + start
        base = row * width * LANES
        for k in range(width):
            store(factor, base + k * LANES, zero)
        pull = p_c * _fetch(mean, chain_at + at)
        if row % series == series - 1:
            for k in range(bands):
                entry = _fetch(gram, gram_at + k * m * n + at)
                store(factor, base + k * series * LANES, p_y * entry)
            if series == 2:
                store(factor, base + LANES, zero - p_c * load(slope, chain_at + at))
            pivot = load(factor, base) + p_c
            linear = p_y * _fetch(score, score_at + at) + pull
        else:
            for k in range(bands):
                entry = _fetch(covariate_gram, gram_at + k * m * n + at)
                store(factor, base + 2 * k * LANES, p_x * entry)
            beta = _fetch(slope, chain_at + at)
            pivot = load(factor, base) + p_c * beta * beta + p_d
            linear = p_x * _fetch(covariate_score, score_at + at) - beta * pull
        reach = width - 1 if len(unrolled) else min(row, width - 1)
        # Two entries at a time share their loads, and need not wait for each other's sums.
        for k in range(reach, 0, -2):
            above, below = (row - k) * width * LANES, (row - k + 1) * width * LANES
            entry, second = load(factor, base + k * LANES), load(factor, base + (k - 1) * LANES)
            for far in range(reach, k, -1):
                known = load(factor, base + far * LANES)
                entry = subtract_product(entry, known, load(factor, above + (far - k) * LANES))
                second = subtract_product(
                    second, known, load(factor, below + (far - k + 1) * LANES)
                )
            entry = entry * load(factor, above)
            store(factor, base + k * LANES, entry)
            pivot = subtract_product(pivot, entry, entry)
            linear = subtract_product(linear, entry, load(forward, (row - k) * LANES))
            if k > 1:
                second = subtract_product(second, entry, load(factor, below + LANES))
                second = second * load(factor, below)
                store(factor, base + (k - 1) * LANES, second)
                pivot = subtract_product(pivot, second, second)
                linear = subtract_product(linear, second, load(forward, (row - k + 1) * LANES))
        inverse = splat(1.0) / sqrt(pivot)
        store(factor, base, inverse)
        store(forward, row * LANES, linear * inverse)


@kernel
def _tile_start(tile: int, n: int) -> int:
    """The last tile overlaps its neighbour."""
    return min(tile * LANES, n - LANES)


@kernel
def solve_curves(
    worker: int,
    workers: int,
    operands: tuple,
    unrolled: tuple,
    noise: ndarray,
    values: ndarray,
    log_determinant: ndarray,
    explained: ndarray,
) -> None:
    """See `Backend.solve_curves`. Needs n >= LANES; an empty ``noise`` asks for the mean."""
    operands = borrow(operands)
    series, chains, m, n = values.shape
    series, _, width = _sizes(unrolled, series, operands[0].shape[1])
    rows = series * m
    factor, forward = _rows(rows, width, width), _rows(rows, 1, width)
    tiles = (n + LANES - 1) // LANES
    tasks = chains * tiles
    for task in range(worker * tasks // workers, (worker + 1) * tasks // workers):
        chain = task // tiles
        start = _tile_start(task % tiles, n)
        _factorise(operands, unrolled, series, chain, start, *borrow((factor, forward)))
        squares, logs, product = splat(0.0), splat(0.0), splat(1.0)
        for row in range(rows - 1, -1, -1):
            at = (((series - 1 - row % series) * chains + chain) * m + row // series) * n + start
            value = load(forward, row * LANES)
            squares = squares + value * value
            if noise.size:
                value = value + _fetch(noise, at)
            for k in range(width - 1 if len(unrolled) else min(rows - 1 - row, width - 1), 0, -1):
                value = subtract_product(
                    value,
                    load(factor, ((row + k) * width + k) * LANES),
                    load(forward, (row + k) * LANES),
                )
            inverse = load(factor, row * width * LANES)
            value = value * inverse
            store(forward, row * LANES, value)
            # Overlapping tiles write the same numbers here, so their order does not matter.
            store(values, at, value)
            prefetch(values, at + 2 * LANES - 1)
            product = product * inverse
            if row % _PIVOTS_PER_LOG == 0:
                logs, product = logs - 2.0 * log(product), splat(1.0)
        store(log_determinant, chain * n + start, logs)
        store(explained, chain * n + start, squares)


@launcher
def solve_curves_parallel(
    workers: int,
    operands: tuple,
    unrolled: tuple,
    noise: ndarray,
    values: ndarray,
    log_determinant: ndarray,
    explained: ndarray,
) -> None:
    for worker in prange(workers):
        solve_curves(
            np.intp(worker), workers, operands, unrolled, noise, values, log_determinant, explained
        )


@kernel
def curve_covariance(operands: tuple, series: int, covariance: ndarray) -> None:
    """See `Backend.curve_covariance`. Takahashi's recurrence; needs n >= LANES."""
    chains, bands, m, n = covariance.shape
    rows = series * m
    width = _sizes((), series, bands)[2]
    factor, inverse, forward = _rows(rows, width, 0), _rows(rows, width, 0), _rows(rows, 1, 0)
    tiles = (n + LANES - 1) // LANES
    for task in range(chains * tiles):
        chain = task // tiles
        start = _tile_start(task % tiles, n)
        _factorise(operands, (), series, chain, start, factor, forward)
        for row in range(rows - 1, -1, -1):
            reach = min(rows - 1 - row, width - 1)
            pivot = load(factor, row * width * LANES)
            for k in range(reach, -1, -1):
                total = pivot if k == 0 else splat(0.0)
                for other in range(1, reach + 1):
                    total = subtract_product(
                        total,
                        load(factor, ((row + other) * width + other) * LANES),
                        load(inverse, ((row + max(k, other)) * width + abs(k - other)) * LANES),
                    )
                total = total * pivot
                store(inverse, ((row + k) * width + k) * LANES, total)
                if row % series == series - 1 and k % series == 0:
                    at = ((chain * bands + k // series) * m + (row + k) // series) * n + start
                    store(covariance, at, total)
