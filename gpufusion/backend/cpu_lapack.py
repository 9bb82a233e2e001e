"""Dense factorisations of one matrix, in place, with no compilation.

SciPy's own wrappers hold the interpreter's lock, so threads could not factorise side by side.
These call the same routines through ctypes, which releases it. Every matrix is a Fortran-ordered
array, or a block of one, and only its lower triangle is read or written.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

# Below this order LAPACK's triangular inverse is as quick as halving the matrix again.
_SMALL = 64

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, arguments: int) -> Any:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    address = _capsule_address(capsule, _capsule_name(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: Any) -> None:
    """Pass everything by reference, and each matrix with its leading dimension after it."""
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            rows, columns = value.shape
            if value.dtype != np.float64 or (rows > 1 and value.strides[0] != value.itemsize):
                raise TypeError("LAPACK needs float64 in Fortran order")
            leading = value.strides[1] // value.itemsize if columns > 1 else rows
            passed += [value.ctypes.data, ctypes.byref(ctypes.c_int(max(leading, rows)))]
        elif isinstance(value, bytes):
            passed.append(value)
        elif isinstance(value, int):
            passed.append(ctypes.byref(ctypes.c_int(value)))
        else:
            passed.append(ctypes.byref(value))
    _routine(name, len(passed))(*passed)


def cholesky(matrix: np.ndarray) -> None:
    """Overwrite ``matrix = L L'`` with L. A failure leaves NaN on the diagonal."""
    status = ctypes.c_int()
    _call("dpotrf", b"L", len(matrix), matrix, status)
    if status.value:
        np.fill_diagonal(matrix, np.nan)


def solve(lower: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite ``sides`` with ``(L L')^-1 sides``."""
    _call("dpotrs", b"L", *sides.shape, lower, sides, ctypes.c_int())


def invert_lower(lower: np.ndarray) -> None:
    """Overwrite L with its inverse.

    By halves, ``[[A, 0], [B, C]]^-1 = [[A^-1, 0], [-C^-1 B A^-1, C^-1]]``. That is nearly all
    matrix products, and three times as fast as LAPACK's own routine at order 500.
    """
    if len(lower) <= _SMALL:
        _call("dtrtri", b"L", b"N", len(lower), lower, ctypes.c_int())
        return
    half = len(lower) // 2
    first, between, last = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    invert_lower(first)
    invert_lower(last)
    for side, sign, factor in ((b"R", 1.0, first), (b"L", -1.0, last)):
        _call(
            "dtrmm", side, b"L", b"N", b"N", *between.shape, ctypes.c_double(sign), factor, between
        )


def square_lower(lower: np.ndarray) -> None:
    """Overwrite L with ``L'L``."""
    _call("dlauum", b"L", len(lower), lower, ctypes.c_int())


def _call_on_vectors(name: str, *arguments: np.ndarray | int) -> None:
    """In the precision of the arrays, which are contiguous and alike."""
    arrays = [value for value in arguments if isinstance(value, np.ndarray)]
    if any(array.dtype != arrays[0].dtype or not array.flags.c_contiguous for array in arrays):
        raise TypeError("LAPACK needs contiguous arrays of one type")
    passed = [
        value.ctypes.data if isinstance(value, np.ndarray) else ctypes.byref(ctypes.c_int(value))
        for value in (*arguments, 0)
    ]
    _routine({"f": "s", "d": "d"}[arrays[0].dtype.char] + name, len(passed))(*passed)


def factor_tridiagonal(diagonal: np.ndarray, beside: np.ndarray) -> None:
    """Overwrite the two with D and L of ``L D L'``."""
    _call_on_vectors("pttrf", diagonal.size, diagonal, beside)


def solve_tridiagonal(pivots: np.ndarray, lower: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite ``sides`` with ``(L D L')^-1 sides``."""
    _call_on_vectors("pttrs", pivots.size, 1, pivots, lower, sides, pivots.size)
