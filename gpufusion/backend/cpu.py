"""The NumPy back end: compiled kernels and LAPACK, spread over the cores."""

import importlib
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from gpufusion.backend import cpu_lapack
from gpufusion.backend.base import (
    Array,
    Backend,
    Curves,
    CurveSystem,
    Normals,
    Random,
    Tridiagonal,
)
from gpufusion.backend.portable import Kernel
from gpufusion.backend.threads import limit_threads, share_out, thread_count

# Multiply-adds below which waking numba's threads costs more than it saves.
_PARALLEL_WORK = 200_000
# Those threads spin when idle, and would hold up Python's. So from here on, Python's do it all.
_LONG_WORK = 10_000_000
# They take a portable kernel of so many threads, if one of its arrays has so many values.
_MANY_THREADS, _MANY_VALUES = 2**11, 2**18
# A long matrix product is cut into runs of this many columns or terms.
_PRODUCT_RUN = 1024
# About what a core's own cache holds.
_CACHED_VALUES = 2**17
# Beyond this many values, images are solved in single precision, for the memory.
_DOUBLE_VALUES = 2**22

# Held while the thread pool is in use: numba's portable pool aborts on concurrent launches.
_pool = threading.Lock()

if hasattr(os, "register_at_fork"):
    # GNU OpenMP does not survive a fork, so a forked child finds the pool taken for good.
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


@cache
def _compiled() -> Any:
    # Loading numba takes about as long as the exact engine's whole fit, which needs no kernel.
    return importlib.import_module("gpufusion.backend.cpu_kernels")


@cache
def _quantiles() -> np.ndarray:
    """65,536 equally likely normal values, with a variance of exactly one.

    Picking one is several times quicker than NumPy's generator, and each value of a joint draw is
    a sum of many. They end at 4.3 sds.
    """
    values = ndtri((np.arange(2**16) + 0.5) / 2**16)
    return np.asarray(values / values.std())


def _launch(kernels: Any, name: str, work: float, *arguments: Any) -> None:
    if work >= _LONG_WORK:
        share_out(lambda *share: getattr(kernels, name)(*share, *arguments))
        return
    if work >= _PARALLEL_WORK and _pool.acquire(blocking=False):
        try:
            if (workers := thread_count()) > 1:
                with _compiled().pool_of(workers):
                    getattr(kernels, f"{name}_parallel")(workers, *arguments)
                return
        finally:
            _pool.release()
    getattr(kernels, name)(0, 1, *arguments)


def _each(function: Callable[[Any], Any], items: Sequence[Any]) -> None:
    """Call ``function`` on each item, over the cores. It suits brief calls of like cost."""

    def work(worker: int, workers: int) -> None:
        for item in items[worker::workers]:
            function(item)

    share_out(work)


def _runs(size: int, length: int) -> list[slice]:
    return [slice(first, min(first + length, size)) for first in range(0, size, length)]


def _contiguous(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(map(np.ascontiguousarray, arrays))


def _widen(array: np.ndarray) -> np.ndarray:
    """Pad the location axis with empty locations up to one tile."""
    if array.shape[-1] >= (lanes := _compiled().LANES):
        return array
    wide = np.zeros((*array.shape[:-1], lanes))
    wide[..., : array.shape[-1]] = array
    return wide


def _banded_operands(system: CurveSystem) -> tuple[np.ndarray, ...]:
    gram, score, mean, precisions, *pair = _contiguous(*system.operands())
    return (_widen(gram), _widen(score), _widen(mean), precisions, *map(_widen, pair))


def _lower_triangle(matrices: np.ndarray) -> np.ndarray:
    """Zero what lies above the diagonal of Fortran-ordered ``matrices`` (B, N, N), in place."""
    below = np.tri(matrices.shape[1], k=-1, dtype=bool)
    np.copyto(matrices.transpose(0, 2, 1), 0.0, where=below)
    return matrices


class CpuBackend(Backend):
    name = "numpy"
    xp = np

    def to_device(self, values: np.ndarray) -> Array:
        return np.array(values, order="C")

    def to_host(self, values: Array) -> np.ndarray:
        return values

    def random(self, seed: np.random.SeedSequence) -> Random:
        return _compiled().CpuStream(seed)

    def normals(self, seed: np.random.SeedSequence) -> Normals:
        bits, quantiles = np.random.SFC64(seed), _quantiles()

        def draw(shape: tuple[int, ...]) -> np.ndarray:
            size = math.prod(shape)
            # Each word of 64 bits makes four indices.
            indices = bits.random_raw(size // 4 + 1).view("<u2")[:size]
            return quantiles.take(indices).reshape(shape)

        return draw

    def run(self, kernel: Kernel, threads: tuple[int, ...], *arguments: Any) -> None:
        compiled = _compiled().compile_kernel(kernel)
        if math.prod(threads) >= _MANY_THREADS:
            for k in kernel.arrays:
                if arguments[k].size >= _MANY_VALUES:
                    share_out(lambda *share: compiled(*share, *threads, *arguments))
                    return
        compiled(0, 1, *threads, *arguments)

    def product(self, left: Array, right: Array, out: Array | None = None) -> Array:
        terms, columns = right.shape
        if left.size * columns < _LONG_WORK:
            return np.matmul(left, right, out=out)
        # The runs are the same for any number of threads, and so is the rounding.
        runs = _runs(max(terms, columns), _PRODUCT_RUN)
        if columns >= terms:
            whole = np.empty((len(left), columns)) if out is None else out
            _each(lambda run: np.matmul(left, right[:, run], out=whole[:, run]), runs)
            return whole
        parts = np.empty((len(runs), len(left), columns))
        _each(lambda k: np.matmul(left[:, runs[k]], right[runs[k]], out=parts[k]), range(len(runs)))
        return parts.sum(axis=0, out=out)

    def dots(self, left: Array, right: Array, axis: int) -> Array:
        axes = list(range(left.ndim))
        return np.einsum(left, axes, right, axes, [k for k in axes if k != axis])

    def solve_curves(
        self, system: CurveSystem, noise: Array | None = None, out: Array | None = None
    ) -> Curves:
        operands = _banded_operands(system)
        chains, m, n = system.mean.shape
        out = np.empty((system.n_series, chains, m, n)) if out is None else out
        values = _widen(out)
        sums, bands = np.empty((2, chains, values.shape[-1])), system.gram.shape[-3]
        _launch(
            _compiled().banded,
            "solve_curves",
            values.size * (system.n_series * bands) ** 2 / 2,
            operands,
            (0,) * system.n_series if bands == _compiled().banded.UNROLLED_BANDS else (),
            np.empty((0, 0, 0, 0)) if noise is None else _widen(*_contiguous(noise)),
            values,
            *sums,
        )
        if values is not out:
            out[:], sums = values[..., :n], sums[..., :n].copy()
        return Curves(out, *sums)

    def curve_covariance(self, system: CurveSystem) -> Array:
        operands = _banded_operands(system)
        covariance = np.zeros((len(system.mean), *operands[0].shape[1:]))
        _compiled().banded.curve_covariance(operands, system.n_series, covariance)
        return covariance[..., : system.mean.shape[-1]]

    def draw_regression(
        self,
        basis: Array,
        starts: Array,
        scale: Array,
        target: Array,
        prior: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        weights, evidence = np.empty(noise.shape), np.empty(noise.shape[:2])
        _launch(
            _compiled().dense,
            "draw_regression",
            target.size * basis.shape[1] ** 2 / 2,
            _contiguous(basis, starts, scale, target, prior, noise),
            weights,
            evidence,
        )
        return weights, evidence

    def solve_kernels(
        self, kernels: Array, scale: Array, target: Array, shift: Array
    ) -> tuple[Array, Array]:
        solution, evidence = np.empty(target.shape), np.empty(target.shape[:2])
        _launch(
            _compiled().dense,
            "solve_kernels",
            target.size * target.shape[-1] * (target.shape[-1] / 6 + 10),
            _contiguous(kernels, scale, target, shift),
            solution,
            evidence,
        )
        return solution, evidence

    def inverse_cholesky(self, matrix: Array) -> Array:
        inverse = np.array(matrix.reshape(-1, *matrix.shape[-2:]), order="C")
        # One matrix is one task, which threads could not share.
        work = inverse.size * inverse.shape[1] / 3 if len(inverse) > 1 else 0.0
        _launch(_compiled().dense, "inverse_cholesky", work, inverse)
        return inverse.reshape(matrix.shape)

    def cholesky(self, matrices: Array) -> Array:
        # A symmetric matrix in C order is its own transpose in Fortran order.
        lower = np.ascontiguousarray(matrices).transpose(0, 2, 1)
        if len(lower) > 1 and lower.size >= _MANY_VALUES:
            _each(cpu_lapack.cholesky, list(lower))
        else:
            for matrix in lower:
                cpu_lapack.cholesky(matrix)
        return lower

    def solve_lower(self, lower: Array, vectors: Array, transposed: bool = False) -> Array:
        solve, solved = _compiled().dense.solve_lower, vectors.copy()
        share_out(lambda *share: solve(*share, lower.transpose(0, 2, 1), solved, transposed))
        return solved

    def solve_factored(self, lower: Array, sides: Array) -> Array:
        solved = np.empty((len(lower), *sides.shape[::-1])).transpose(0, 2, 1)
        solved[:] = sides
        for factor, columns in zip(lower, solved, strict=True):
            cpu_lapack.solve(factor, columns)
        return solved

    def invert_factor(self, lower: Array) -> Array:
        for factor in lower:
            cpu_lapack.invert_lower(factor)
        return _lower_triangle(lower)

    def invert_factored(self, lower: Array) -> Array:
        for factor in lower:
            cpu_lapack.invert_lower(factor)
            cpu_lapack.square_lower(factor)
        inverse = _lower_triangle(lower).transpose(0, 2, 1) + lower
        inverse.reshape(len(lower), -1)[:, :: lower.shape[1] + 1] /= 2
        return inverse

    def pooling(self, group: np.ndarray, count: int) -> Callable[[Array], Array]:
        members = sparse.csr_array(
            (np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))
        )
        return lambda matrix: members @ (members @ matrix).T

    def sparse_product(self, matrix: Any) -> Callable[[Array], Array]:
        return lambda dense: matrix @ dense

    def tridiagonal(self, diagonal: Array, beside: Array) -> Tridiagonal:
        # End to end they are one long system, as each one's last `beside` is zero.
        pivots, lower = np.array(diagonal, order="C"), np.array(beside, order="C")
        cpu_lapack.factor_tridiagonal(pivots, lower)

        def solve(sides: np.ndarray) -> np.ndarray:
            solution = np.array(sides, dtype=pivots.dtype, order="C")
            cpu_lapack.solve_tridiagonal(pivots, lower, solution)
            return solution

        return Tridiagonal(pivots, solve)

    def invert_small(self, matrices: Array) -> Array:
        return np.linalg.inv(matrices)

    def working_type(self, values: int) -> type:
        return np.float64 if values <= _DOUBLE_VALUES else np.float32

    def batch_size(self, values: int) -> int:
        return max(_CACHED_VALUES // values, 1)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = min(thread_count(), len(items)) if len(items) > 1 else 1
        if workers < 2:
            return super().map(function, items)
        with ThreadPoolExecutor(workers, initializer=limit_threads, initargs=(1,)) as pool:
            return list(pool.map(function, items))

    def blocks(self, n: int, width: int, streamed: bool = False) -> list[slice]:
        if n * width <= 8 * _CACHED_VALUES:
            return super().blocks(n, width)
        if streamed:
            return _runs(n, max(8 * _CACHED_VALUES // width // 32 * 32, 128))
        return _runs(n, max(_CACHED_VALUES // width, 128))
