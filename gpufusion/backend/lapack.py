"""SciPy's Cholesky factorisation, callable in place from cached numba kernels.

Numba's own copies its operand. The routine is bound by name, since a kernel that holds a raw
address cannot be cached.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from numpy import ndarray

from gpufusion.backend.jit import kernel

_SYMBOL = "gpufusion_dpotrf"

binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"))
_dpotrf = types.ExternalFunction(_SYMBOL, types.void(*[types.uintp] * 5))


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
