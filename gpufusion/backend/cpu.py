"""The NumPy back end: compiled kernels, spread over the cores."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from gpufusion.backend import cpu_banded, cpu_dense, cpu_fields
from gpufusion.backend.base import (
    Array,
    Backend,
    Curves,
    CurveSystem,
    FieldSystem,
    Random,
    by_chain,
)
from gpufusion.backend.cpu_normal import CpuStream
from gpufusion.backend.simd import LANES

# Multiply-adds below which waking other threads costs more than it saves.
_PARALLEL_WORK = 200_000
# Element-wise kernels need this many times more, as their data then cross between the cores.
_STREAMING = 10
# About what a core's own cache holds.
_CACHED_VALUES = 2**17

# Held while the thread pool is in use: numba's portable pool aborts on concurrent launches.
_pool = threading.Lock()

if hasattr(os, "register_at_fork"):
    # GNU OpenMP does not survive a fork, so a forked child finds the pool taken for good.
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


def thread_count() -> int:
    """Every core, unless NUMBA_NUM_THREADS or ``numba.set_num_threads`` says fewer."""
    return int(numba.get_num_threads())


@contextmanager
def limited_threads(most: int) -> Iterator[None]:
    """Give this thread's kernels at most so many cores."""
    before = thread_count()
    numba.set_num_threads(min(most, before))
    try:
        yield
    finally:
        numba.set_num_threads(before)


def _launch(
    serial: Callable[..., None], parallel: Callable[..., None], work: float, *arguments: Any
) -> None:
    if work >= _PARALLEL_WORK and _pool.acquire(blocking=False):
        try:
            if (workers := thread_count()) > 1:
                parallel(workers, *arguments)
                return
        finally:
            _pool.release()
    serial(0, 1, *arguments)


def _stream(name: str, work: float, *arguments: Any) -> None:
    """Launch one of the element-wise kernels."""
    serial, parallel = getattr(cpu_fields, name), getattr(cpu_fields, f"{name}_parallel")
    _launch(serial, parallel, work / _STREAMING, *arguments)


def _contiguous(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(map(np.ascontiguousarray, arrays))


def _widen(array: np.ndarray) -> np.ndarray:
    """Pad the location axis with empty locations up to one tile."""
    if array.shape[-1] >= LANES:
        return array
    wide = np.zeros((*array.shape[:-1], LANES))
    wide[..., : array.shape[-1]] = array
    return wide


def _banded_operands(system: CurveSystem) -> tuple[np.ndarray, ...]:
    gram, score, mean, precisions, *pair = _contiguous(*system.operands())
    return (_widen(gram), _widen(score), _widen(mean), precisions, *map(_widen, pair))


class CpuBackend(Backend):
    name = "numpy"
    xp = np

    def to_device(self, values: np.ndarray) -> Array:
        return np.array(values, order="C")

    def to_host(self, values: Array) -> np.ndarray:
        return values

    def random(self, seed: np.random.SeedSequence) -> Random:
        return CpuStream(seed)

    def tensor_gram(self, factors: Array, weights: Array) -> Array:
        (bands, m, terms, n), (chains, _, q, _) = factors.shape, weights.shape
        gram = np.empty((chains, bands * q, m * q, n))
        _stream("tensor_gram", gram.size * terms, (*_contiguous(factors, weights), gram))
        return gram

    def band_residual(self, gram: Array, score: Array, curve: Array) -> Array:
        residual = np.empty(curve.shape)
        operands = (*_contiguous(by_chain(gram), score, curve), residual)
        _stream("band_residual", 2 * curve.size * gram.shape[-3], operands)
        return residual

    def field_targets(self, system: FieldSystem, first: int, step: int) -> tuple[Array, Array]:
        fields, chains, m, n = system.values.shape
        scale = np.empty((fields, chains, len(range(first, m, step)), n))
        target = np.empty(scale.shape[1:])
        work = target.size * (2 * system.gram.shape[-3] + 10)
        _stream("field_targets", work, (*system.operands(), scale, target), first, step)
        return scale, target

    def move_field(
        self, system: FieldSystem, field: int, first: int, step: int, new: Array
    ) -> None:
        _stream("move_field", 8 * new.size, (*system.operands(), new), field, first, step)

    def field_line(self, system: FieldSystem, field: int, direction: Array) -> Array:
        terms = np.zeros((2, len(direction), direction.shape[2]))
        work = direction.size * (4 * system.gram.shape[-3] + 10)
        _stream("field_line", work, (*system.operands(), direction, terms), field)
        return terms

    def solve_curves(self, system: CurveSystem, noise: Array | None = None) -> Curves:
        operands = _banded_operands(system)
        chains, m, wide = operands[2].shape
        values = np.empty((system.n_series, chains, m, wide))
        log_determinant, explained = np.empty((2, chains, wide))
        _launch(
            cpu_banded.solve_curves,
            cpu_banded.solve_curves_parallel,
            values.size * (system.n_series * system.gram.shape[-3]) ** 2 / 2,
            operands,
            np.empty((0, 0, 0, 0)) if noise is None else _widen(*_contiguous(noise)),
            values,
            log_determinant,
            explained,
        )
        n = system.mean.shape[-1]
        return Curves(*_contiguous(values[..., :n], log_determinant[:, :n], explained[:, :n]))

    def curve_covariance(self, system: CurveSystem) -> Array:
        operands = _banded_operands(system)
        covariance = np.zeros((len(system.mean), *operands[0].shape[1:]))
        cpu_banded.curve_covariance(operands, system.n_series, covariance)
        return covariance[..., : system.mean.shape[-1]]

    def draw_regression(
        self,
        basis: Array,
        starts: tuple[int, ...],
        scale: Array,
        target: Array,
        prior: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        weights, evidence = np.empty(noise.shape), np.empty(noise.shape[:2])
        _launch(
            cpu_dense.draw_regression,
            cpu_dense.draw_regression_parallel,
            target.size * len(basis) ** 2 / 2,
            (*_contiguous(basis.T), np.array(starts), *_contiguous(scale, target, prior, noise)),
            weights,
            evidence,
        )
        return weights, evidence

    def solve_kernels(
        self, kernels: Array, scale: Array, target: Array, shift: Array
    ) -> tuple[Array, Array]:
        solution, evidence = np.empty(target.shape), np.empty(target.shape[:2])
        _launch(
            cpu_dense.solve_kernels,
            cpu_dense.solve_kernels_parallel,
            target.size * target.shape[-1] * (target.shape[-1] / 6 + 10),
            _contiguous(kernels, scale, target, shift),
            solution,
            evidence,
        )
        return solution, evidence

    def inverse_cholesky(self, matrix: Array) -> Array:
        inverse = np.array(matrix.reshape(-1, *matrix.shape[-2:]), order="C")
        work = inverse.size * inverse.shape[1] / 3 * (len(inverse) > 1)
        _launch(cpu_dense.inverse_cholesky, cpu_dense.inverse_cholesky_parallel, work, inverse)
        return inverse.reshape(matrix.shape)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = min(thread_count(), len(items)) if len(items) > 1 else 1
        if workers < 2:
            return super().map(function, items)
        with ThreadPoolExecutor(workers, initializer=numba.set_num_threads, initargs=(1,)) as pool:
            return list(pool.map(function, items))

    def blocks(self, n: int, width: int) -> list[slice]:
        if n * width <= 8 * _CACHED_VALUES:
            return super().blocks(n, width)
        step = max(_CACHED_VALUES // width, 128)
        return [slice(first, first + step) for first in range(0, n, step)]
