"""Arrays, random streams and hot kernels, on NumPy or CuPy."""

import logging

from gpufusion._choices import BACKENDS
from gpufusion._errors import InputError
from gpufusion.backend.base import Array, Backend, CurveSystem, Random

__all__ = ["Array", "Backend", "CurveSystem", "Random", "get_backend"]


log = logging.getLogger(__name__)


def get_backend(name: str = "auto") -> Backend:
    """Return the named back end. Only ``auto`` may settle for the CPU."""
    if name not in BACKENDS:
        raise InputError(f"Unknown back end {name!r}. Use one of: {', '.join(BACKENDS)}.")
    if name != "numpy":
        from gpufusion.backend import gpu

        try:
            return gpu.GpuBackend(gpu.load_cuda())
        except gpu.NoGpuError as error:
            if name == "cupy":
                raise
            log.debug("Using the CPU. %s", error)
    from gpufusion.backend.cpu import CpuBackend

    return CpuBackend()
