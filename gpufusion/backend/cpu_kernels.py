"""The compiled kernels. Importing this loads numba, so only a first call to one does."""

from collections.abc import Iterator
from contextlib import contextmanager

import numba

from gpufusion.backend import cpu_banded as banded
from gpufusion.backend import cpu_dense as dense
from gpufusion.backend.cpu_normal import CpuStream
from gpufusion.backend.simd import LANES
from gpufusion.backend.to_numba import compile_kernel

__all__ = ["LANES", "CpuStream", "banded", "compile_kernel", "dense", "pool_of"]


@contextmanager
def pool_of(workers: int) -> Iterator[None]:
    """Keep numba from waking more of its threads than there is work for."""
    before = numba.get_num_threads()
    numba.set_num_threads(workers)
    try:
        yield
    finally:
        numba.set_num_threads(before)
