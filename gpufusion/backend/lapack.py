"""SciPy's Cholesky factor and triangular inverse, callable in place from cached numba kernels.

Numba's own copies its operand. The routines are bound by name, since a kernel that holds a raw
address cannot be cached.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from numpy import ndarray

from gpufusion.backend.jit import kernel


def _bind(name: str, arguments: int) -> types.ExternalFunction:
    symbol = f"gpufusion_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(symbol, types.void(*[types.uintp] * arguments))


_dpotrf, _dtrtri = _bind("dpotrf", 5), _bind("dtrtri", 6)


@kernel
def cholesky(matrix: ndarray, size: int) -> None:
    """Overwrite the upper triangle of ``matrix[:size, :size]`` with U, where U'U was that block.

    A failure leaves NaN.
    """
    words = np.empty(4, np.int32)  # order, row length, status, triangle
    words[0], words[1] = size, matrix.shape[1]
    words[3:].view(np.uint8)[0] = 76  # "L": the lower triangle, to Fortran
    at, step = words.ctypes.data, np.uintp(4)
    _dpotrf(at + step + step + step, at, matrix.ctypes.data, at + step, at + step + step)
    if words[2] != 0:
        matrix[0, 0] = np.nan


@kernel
def invert_upper(matrix: ndarray) -> None:
    """Overwrite the upper triangle of a square ``matrix`` with its inverse."""
    words = np.empty(4, np.int32)  # order, status, triangle, diagonal
    words[0] = matrix.shape[0]
    words[2:].view(np.uint8)[0], words[3:].view(np.uint8)[0] = 76, 78  # "L", and "N" for not unit
    at, step = words.ctypes.data, np.uintp(4)
    _dtrtri(at + step + step, at + step + step + step, at, matrix.ctypes.data, at, at + step)
