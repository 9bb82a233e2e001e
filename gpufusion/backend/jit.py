"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            # Nowhere to write a cache, as in a read-only container: compile in every process.
            return njit(nogil=True, **options)(function)

    return compile_lazily


# No fast-math: a kernel must round alike whether it is called directly or from a launcher.
kernel = _compiler(error_model="numpy")
launcher = _compiler(parallel=True)
# These allocate nothing, and so need not count references.
portable_kernel = _compiler(error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
portable_helper = njit(
    error_model="numpy",
    _nrt=False,
    forceinline=True,
    no_cfunc_wrapper=True,
    no_cpython_wrapper=True,
)
