"""Portable kernels against NumPy, as each back end translates them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError

from gpufusion.backend import get_backend, gpu
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Lane,
    Thread,
    exp,
    floor,
    helper,
    log,
    maximum,
    minimum,
    portable,
    sqrt,
    where,
)
from gpufusion.backend.to_cuda import cuda_source

SCALE = 2.5


@portable
def functions(i: Lane, x: Array1, out: Array2) -> None:
    out[0, i] = exp(x[i])
    out[1, i] = log(x[i])
    out[2, i] = sqrt(x[i])
    out[3, i] = floor(x[i])
    out[4, i] = maximum(x[i], 1)
    out[5, i] = minimum(x[i], -1.5)
    out[6, i] = where(-x[i] > 2, 1, x[i])


@helper
def row_or_one(rows: Array3, c: int, j: int, i: Lane) -> float:
    if j % 3 == 0:
        return 1.0
    return rows[c, j, i]


@portable
def weighted_sum(c: Thread, i: Lane, first: int, rows: Array3, by: Array1, out: Array2) -> None:
    total = 0.0
    for j in range(rows.shape[1]):
        total += row_or_one(rows, c, j, first + i) * (j / 2 + j // 2)
    out[c, first + i] -= by[c] * total / SCALE


def test_the_functions_are_numpys_over_the_whole_range(backend):
    rng = np.random.default_rng(0)
    edges = [0.0, 1.0, np.nan, np.inf, -np.inf, 1e-300, 1e300, -800.0, 800.0, 0.5**0.5, 2**0.5]
    x = np.r_[edges, rng.uniform(-700, 700, 3000), np.exp(rng.normal(0, 3, 3000))]
    x = x[(np.abs(x) < 708) | ~(np.abs(x) < 750)]
    out = backend.xp.empty((7, len(x)))
    backend.run(functions, x.shape, backend.to_device(x), out)
    with np.errstate(all="ignore"):
        expected = [exp(x), log(x), sqrt(x), floor(x), maximum(x, 1), minimum(x, -1.5)]
    np.testing.assert_allclose(backend.to_host(out), [*expected, where(-x > 2, 1, x)], rtol=1e-15)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(0, 20), st.integers(1, 50), st.booleans())
def test_a_kernel_broadcasts_and_writes_only_its_own_sites(backend, seed, chains, first, n, shared):
    rng, put = np.random.default_rng(seed), backend.to_device
    rows, by = (
        rng.normal(size=(1 if shared else chains, 5, first + n + 20)),
        rng.normal(size=chains),
    )
    expected, j = rng.normal(size=(chains, rows.shape[2])), np.arange(5)[:, None]
    out = put(expected)
    backend.run(weighted_sum, (chains, n), first, put(rows), put(by), out)
    total = (np.where(j % 3, rows, 1.0) * (j / 2 + j // 2)).sum(axis=1)
    expected[:, first : first + n] -= by[:, None] * total[:, first : first + n] / SCALE
    np.testing.assert_allclose(backend.to_host(out), expected, atol=1e-12)


def test_the_cpu_refuses_an_array_that_it_would_misread():
    for x in (np.ones(8)[::2], np.ones(4, np.float32), np.ones((4, 1))):
        with pytest.raises(TypingError):
            get_backend("numpy").run(functions, (4,), x, np.empty((7, 4)))


def test_the_host_build_notices_an_index_out_of_range(standin_cuda):
    backend = gpu.GpuBackend(standin_cuda)
    with pytest.raises(AssertionError, match="out of range"):
        backend.run(functions, (4,), backend.xp.ones((4,)), backend.xp.empty((6, 4)))


@portable
def with_a_power(i: Thread, x: Array1) -> None:
    x[i] = x[i] ** 2


@portable
def with_two_types(i: Thread, x: Array1) -> None:
    total = 0
    total += x[i]
    x[i] = total


@portable
def with_a_float_maximum(i: Thread, x: Array1) -> None:
    x[i] = max(x[i], 0)


@pytest.mark.parametrize("kernel", [with_a_power, with_two_types, with_a_float_maximum])
def test_what_c_would_get_wrong_is_refused(kernel):
    with pytest.raises(SyntaxError, match=kernel.name):
        cuda_source(kernel)
