"""The GPU's kernels around its libraries' dense algebra. Each of B tasks is one small system."""

from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Thread,
    helper,
    log,
    portable,
    sqrt,
    where,
)


@portable
def cholesky(task: Thread, matrices: Array3, lower: Array3) -> None:
    """A whole factorisation in one thread. A failure leaves NaN."""
    for row in range(matrices.shape[1]):
        for column in range(row + 1):
            total = matrices[task, row, column]
            for k in range(column):
                total -= lower[task, row, k] * lower[task, column, k]
            if column < row:
                lower[task, row, column] = total / lower[task, column, column]
                lower[task, column, row] = 0.0
            else:
                lower[task, row, row] = sqrt(where(total > 0.0, total, -1.0))


@portable
def substitute(task: Thread, lower: Array3, vectors: Array2, transposed: int, out: Array2) -> None:
    """`Backend.solve_lower` in one thread."""
    last = lower.shape[1] - 1
    for done in range(last + 1):
        if transposed:
            total = vectors[task, last - done]
            for k in range(done):
                total -= lower[task, last - k, last - done] * out[task, last - k]
            out[task, last - done] = total / lower[task, last - done, last - done]
        else:
            total = vectors[task, done]
            for k in range(done):
                total -= lower[task, done, k] * out[task, k]
            out[task, done] = total / lower[task, done, done]


@portable
def kernel_system(
    task: Thread, i: Thread, k: Thread, kernels: Array3, scale: Array3, system: Array3
) -> None:
    """``I + sum_f S_f kernels[f] S_f``, with no (F, B, n, n) temporary."""
    total = where(i == k, 1.0, 0.0)
    for f in range(len(kernels)):
        total += scale[f, task, i] * kernels[f, i, k] * scale[f, task, k]
    system[task, i, k] = total


@portable
def log_density(task: Thread, lower: Array3, forward: Array2, density: Array1) -> None:
    """Of x under ``N(0, L L')``, less its constant, given ``forward = L^-1 x``."""
    total = 0.0
    for k in range(lower.shape[1]):
        total -= 0.5 * forward[task, k] * forward[task, k] + log(lower[task, k, k])
    density[task] = total


@helper
def _field_of(starts: Array1, weight: int) -> int:
    field = 0
    for f in range(1, len(starts) - 1):
        field += weight >= starts[f]
    return field


@portable
def design_rows(
    task: Thread, i: Thread, k: Thread, basis: Array2, starts: Array1, scale: Array3,
    target: Array2, first: int, design: Array3,
) -> None:  # fmt: skip
    """X for the locations from ``first`` on, with the target as a last column."""
    if k < basis.shape[1]:
        design[task, i, k] = scale[_field_of(starts, k), task, first + i] * basis[first + i, k]
    else:
        design[task, i, k] = target[task, first + i]


@portable
def regression_system(
    task: Thread, row: Thread, column: Thread, products: Array3, starts: Array1, prior: Array2,
    precision: Array3, linear: Array2,
) -> None:  # fmt: skip
    """From the `design_rows`' products, the weights' precision and their linear term."""
    precision[task, row, column] = products[task, row, column]
    if row == column:
        chain = task // (len(products) // prior.shape[1])
        precision[task, row, row] += prior[_field_of(starts, row), chain]
        linear[task, row] = products[task, row, linear.shape[1]]


@portable
def regression_evidence(
    task: Thread, products: Array3, starts: Array1, prior: Array2, lower: Array3, forward: Array2,
    evidence: Array1,
) -> None:  # fmt: skip
    size = lower.shape[1]
    chain = task // (len(products) // prior.shape[1])
    total = -0.5 * products[task, size, size]
    for k in range(size):
        total += 0.5 * forward[task, k] * forward[task, k]
        total += log(sqrt(prior[_field_of(starts, k), chain]) / lower[task, k, k])
    evidence[task] = total
