"""Compiled kernels for batches of small dense Gaussian systems.

Each task is built, factorised and solved while it is in cache. No sum crosses tasks, so results
do not depend on the number of workers.
"""

import numpy as np
from numba import prange
from numpy import ndarray

from gpufusion.backend.jit import kernel, launcher
from gpufusion.backend.lapack import cholesky, invert_upper
from gpufusion.backend.simd import (
    LANES,
    add_product,
    aligned_zeros,
    borrow,
    lane_sum,
    load,
    splat,
    store,
    subtract_product,
)

# Locations per update of a Gram matrix, so that their design rows stay in the first-level cache.
_CHUNK = 56
# Below this order LAPACK spends more on its own calls than on arithmetic.
_SMALL_ORDER = 128


@kernel
def _add_strip(rows: ndarray, count: int, row: int, size: int, sign: float, gram: ndarray) -> None:
    """Add four rows of ``sign X'X`` to the upper triangle of ``gram``.

    X is ``rows[:count, :size]``, and if ``count`` is odd the next row must be zeros. They are
    summed in registers, LANES columns at a time, for odd and even terms apart so that the sums need
    not wait for each other. At these sizes that takes half the time of BLAS, which first repacks
    its operands.
    """
    width, flat, by = gram.shape[1], rows.reshape(-1), splat(sign)
    for column in range(row // LANES * LANES, size, LANES):
        a = b = c = d = e = f = g = h = splat(0.0)
        for i in range(0, count, 2):
            right, left = load(flat, i * width + column), np.uintp(i * width + row)
            a = add_product(a, splat(flat[left]), right)
            b = add_product(b, splat(flat[left + np.uintp(1)]), right)
            c = add_product(c, splat(flat[left + np.uintp(2)]), right)
            d = add_product(d, splat(flat[left + np.uintp(3)]), right)
            right, left = load(flat, (i + 1) * width + column), left + np.uintp(width)
            e = add_product(e, splat(flat[left]), right)
            f = add_product(f, splat(flat[left + np.uintp(1)]), right)
            g = add_product(g, splat(flat[left + np.uintp(2)]), right)
            h = add_product(h, splat(flat[left + np.uintp(3)]), right)
        at = row * width + column
        store(gram, at, add_product(load(gram, at), by, a + e))
        store(gram, at + width, add_product(load(gram, at + width), by, b + f))
        store(gram, at + 2 * width, add_product(load(gram, at + 2 * width), by, c + g))
        store(gram, at + 3 * width, add_product(load(gram, at + 3 * width), by, d + h))


@kernel
def _small_cholesky(gram: ndarray, size: int) -> None:
    """`cholesky`, for rows that are whole vectors. It leaves rubbish below the diagonal."""
    width = gram.shape[1]
    for first in range(0, size, 4):
        _add_strip(gram, first, first, size, -1.0, gram)
        for row in range(first, min(first + 4, size)):
            pivot = gram[row, row]
            for above in range(first, row):
                pivot -= gram[above, row] * gram[above, row]
            inverse = splat(1.0 / np.sqrt(pivot))
            for column in range(first // LANES * LANES, size, LANES):
                values = load(gram, row * width + column)
                for above in range(first, row):
                    known = load(gram, above * width + column)
                    values = subtract_product(values, splat(gram[above, row]), known)
                store(gram, row * width + column, values * inverse)


@kernel
def _forward(upper: ndarray, vector: ndarray) -> float:
    """Overwrite ``vector`` with ``U^-T vector`` and return its squared length."""
    size = vector.shape[0]
    squares = 0.0
    for k in range(size):
        value = vector[k] / upper[k, k]
        vector[k] = value
        squares += value * value
        row, rest = upper[k, k + 1 :], vector[k + 1 : size]
        for i in range(rest.shape[0]):
            rest[i] -= value * row[i]
    return squares


@kernel
def _backward(upper: ndarray, vector: ndarray) -> float:
    """Overwrite ``vector`` with ``U^-1 vector`` and return ``log |U|``."""
    size = vector.shape[0]
    log_determinant, product = 0.0, 1.0
    for k in range(size - 1, -1, -1):
        row, rest = upper[k, k + 1 : size], vector[k + 1 :]
        whole, total = rest.shape[0] // LANES * LANES, splat(0.0)
        for i in range(0, whole, LANES):
            total = add_product(total, load(row, i), load(rest, i))
        value = vector[k] - lane_sum(total)
        for i in range(whole, rest.shape[0]):
            value -= row[i] * rest[i]
        vector[k] = value / upper[k, k]
        product *= upper[k, k]
        # A logarithm for every fourth pivot: too few to overflow.
        if k % 4 == 0:
            log_determinant, product = log_determinant + np.log(product), 1.0
    return log_determinant


@kernel
def draw_regression(
    worker: int, workers: int, operands: tuple, weights: ndarray, evidence: ndarray
) -> None:
    """See `Backend.draw_regression`."""
    basis, starts, scale, target, prior, noise = borrow(operands)
    weights, evidence = borrow((weights, evidence))
    n, size = basis.shape
    chains, count = evidence.shape
    # The target rides along as a last column, so one factorisation also gives U^-T X target.
    width = (size // LANES + 1) * LANES
    rows, gram = aligned_zeros(_CHUNK, width), aligned_zeros(width, width)
    for task in range(worker, chains * count, workers):
        chain, j = task // count, task % count
        gram.fill(0.0)
        log_prior = 0.0
        for field in range(scale.shape[0]):
            low, high = int(starts[field]), int(starts[field + 1])
            log_prior += (high - low) * np.log(prior[field, chain])
            for k in range(low, high):
                gram[k, k] = prior[field, chain]
        for start in range(0, n, _CHUNK):
            used = min(_CHUNK, n - start)
            for field in range(scale.shape[0]):
                low, high = int(starts[field]), int(starts[field + 1])
                factors = scale[field, chain, j, start:]
                for i in range(used):
                    if high - low < LANES:
                        for k in range(low, high):
                            rows[i, k] = factors[i] * basis[start + i, k]
                    else:
                        factor = splat(factors[i])
                        for step in range(low, high, LANES):
                            k = min(step, high - LANES)
                            store(rows, i * width + k, factor * load(basis, (start + i) * size + k))
            for i in range(used):
                rows[i, size] = target[chain, j, start + i]
            if used % 2:
                rows[used].fill(0.0)
            for row in range(0, size + 1, 4):
                _add_strip(rows, used, row, size + 1, 1.0, gram)
        squares = gram[size, size]
        # Any value that keeps the matrix positive definite would do for the last pivot.
        gram[size, size] = 2.0 * squares + 1.0
        if size < _SMALL_ORDER:
            _small_cholesky(gram, size + 1)
        else:
            cholesky(gram, size + 1)
        draw = weights[chain, j]
        for k in range(size):
            squares -= gram[k, size] ** 2
            draw[k] = gram[k, size] + noise[chain, j, k]
        evidence[chain, j] = 0.5 * (log_prior - squares) - _backward(gram, draw)


@launcher
def draw_regression_parallel(
    workers: int, operands: tuple, weights: ndarray, evidence: ndarray
) -> None:
    for worker in prange(workers):
        draw_regression(np.intp(worker), workers, operands, weights, evidence)


@kernel
def solve_kernels(
    worker: int, workers: int, operands: tuple, solution: ndarray, evidence: ndarray
) -> None:
    """See `Backend.solve_kernels`."""
    kernels, scale, target, shift = borrow(operands)
    solution, evidence = borrow((solution, evidence))
    chains, count, n = target.shape
    system = np.empty((n, n))
    probe = np.empty(n)
    for task in range(worker, chains * count, workers):
        chain, j = task // count, task % count
        solved = solution[chain, j]
        for i in range(n):
            row = system[i, i:]
            row.fill(0.0)
            row[0] = 1.0
            for field in range(kernels.shape[0]):
                among, scales = kernels[field, i, i:], scale[field, chain, j, i:]
                factor = scales[0]
                for k in range(n - i):
                    row[k] += factor * among[k] * scales[k]
            probe[i] = target[chain, j, i]
            solved[i] = probe[i] - shift[chain, j, i]
        cholesky(system, n)
        squares = _forward(system, probe)
        _forward(system, solved)
        evidence[chain, j] = -0.5 * squares - _backward(system, solved)


@launcher
def solve_kernels_parallel(
    workers: int, operands: tuple, solution: ndarray, evidence: ndarray
) -> None:
    for worker in prange(workers):
        solve_kernels(np.intp(worker), workers, operands, solution, evidence)


@kernel
def solve_lower(
    worker: int, workers: int, upper: ndarray, vectors: ndarray, transposed: bool
) -> None:
    """See `Backend.solve_lower`. In place, for ``upper = L'``."""
    upper, vectors = borrow((upper, vectors))
    for task in range(worker, len(upper), workers):
        if transposed:
            _backward(upper[task], vectors[task])
        else:
            _forward(upper[task], vectors[task])


@kernel
def inverse_cholesky(worker: int, workers: int, matrices: ndarray) -> None:
    """See `Backend.inverse_cholesky`. In place."""
    size = matrices.shape[1]
    for task in range(worker, matrices.shape[0], workers):
        matrix = matrices[task]
        cholesky(matrix, size)
        invert_upper(matrix)
        for i in range(size):
            for k in range(i + 1, size):
                matrix[k, i], matrix[i, k] = matrix[i, k], 0.0


@launcher
def inverse_cholesky_parallel(workers: int, matrices: ndarray) -> None:
    for worker in prange(workers):
        inverse_cholesky(np.intp(worker), workers, matrices)
