"""Arrays, random streams and hot kernels, on NumPy or CuPy."""

import logging

from gpufusion._choices import BACKENDS
from gpufusion._errors import InputError, warn
from gpufusion.backend.base import Array, Backend, CurveSystem, Random

__all__ = [
    "Array",
    "Backend",
    "CurveSystem",
    "Random",
    "check_backend",
    "get_backend",
    "worth_a_gpu",
]


log = logging.getLogger(__name__)

# On fewer values than this, the calls to a GPU alone take about as long as the CPU's arithmetic.
# It is reckoned from the count of those calls, and has not been timed on a device.
GPU_VALUES = 1_000_000

_UNUSED = "Using the CPU and not the GPU, as {}."


def check_backend(name: str) -> None:
    """That it exists, and that a GPU which is asked for is there. It opens no context."""
    if name not in BACKENDS:
        raise InputError(f"Unknown back end {name!r}. Use one of: {', '.join(BACKENDS)}.")
    if name == "cupy":
        from gpufusion.backend import gpu

        gpu.load_cuda()


def worth_a_gpu(values: float | None) -> bool:
    """Whether there is a GPU, and a job of this size should have it. It opens no context."""
    from gpufusion.backend import gpu

    try:
        cuda = gpu.load_cuda()
        if values is None or values >= GPU_VALUES:
            gpu.check_architecture(cuda)
    except gpu.UnusableGpuError as error:
        warn(_UNUSED.format(error.reason))
        return False
    except gpu.NoGpuError as error:
        log.debug("Using the CPU. %s", error)
        return False
    if values is None:
        return True
    size, limit = f"{values:,.0f} values", f"{GPU_VALUES:,}"
    if values < GPU_VALUES:
        log.info(
            "Using the CPU: the job counts as %s, and below %s a GPU's calls cost more than it "
            "saves. --backend cupy overrides that.", size, limit,
        )  # fmt: skip
    else:
        log.info("Using the GPU: the job counts as %s, and it is taken from %s on.", size, limit)
    return values >= GPU_VALUES


def get_backend(name: str = "auto", values: float | None = None) -> Backend:
    """The named back end. Only ``auto`` may settle for the CPU, as for a job of few ``values``."""
    check_backend(name)
    if name == "cupy" or (name == "auto" and worth_a_gpu(values)):
        from gpufusion.backend import gpu

        try:
            return gpu.GpuBackend(gpu.load_cuda())
        except gpu.UnusableGpuError as error:
            if name == "cupy":
                raise
            warn(f"{_UNUSED.format(error.reason)} --backend numpy gives a cluster every core.")
    from gpufusion.backend.cpu import CpuBackend

    return CpuBackend()
