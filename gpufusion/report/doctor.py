"""Versions, devices, and a self-test of the GPU."""

import os
import platform
from dataclasses import dataclass
from importlib import metadata

from gpufusion._version import __version__
from gpufusion.backend import gpu
from gpufusion.backend.threads import thread_count
from gpufusion.validation.selftest import compare_with_numpy

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "xarray", "netCDF4", "arviz-stats")


@dataclass(frozen=True)
class Health:
    """Print it for the report. ``ok`` is false only if a GPU is present and fails the self-test."""

    lines: tuple[str, ...]
    gpu: bool
    ok: bool

    def __str__(self) -> str:
        return "\n".join(self.lines)


def doctor() -> Health:
    """Describe this installation. If there is a GPU, check whole fits on it against NumPy.

    Example:
        >>> health = gf.doctor()
        >>> health.ok
        True
    """
    lines = [
        f"gpufusion {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES),
        f"CPU: {os.cpu_count()} cores, of which the numpy back end uses {thread_count()}",
    ]
    try:
        cuda = gpu.load_cuda()
    except gpu.NoGpuError as error:
        lines.append(f"GPU: none, as {error.reason}. The GPU self-test did not run.")
        return Health(tuple(lines), gpu=False, ok=True)
    passed = []
    try:
        backend = gpu.GpuBackend(cuda)
        lines.append(f"GPU: {backend.describe()}, CuPy {cuda.cupy.__version__}. Against NumPy:")
        for name, error_size, limit in compare_with_numpy(backend):
            passed.append(error_size <= limit)
            verdict = "ok" if passed[-1] else "FAILED"
            lines.append(f"  {verdict}: {name} (error {error_size:.2g}, limit {limit:g})")
    except Exception as error:  # whatever a broken driver raises is the finding
        passed.append(False)
        lines.append(f"  FAILED: {type(error).__name__}: {error}")
    if not all(passed):
        lines.append("Do not use this GPU for results. Pass --backend numpy.")
    return Health(tuple(lines), gpu=True, ok=all(passed))
