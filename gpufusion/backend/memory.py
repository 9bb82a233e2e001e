"""The host's memory and cores that this process may use, and refusing what would not fit."""

import ctypes
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from gpufusion._errors import InputError

GIB = 2**30
_VARIABLE = "GPUFUSION_MEMORY_GIB"
# Two of glibc's settings, by their numbers, and the values that it would come to by itself.
_ALLOCATOR = {-3: 2**25, -1: 2**26}  # M_MMAP_THRESHOLD, M_TRIM_THRESHOLD


def _group_limits() -> list[float]:
    """The limits of this process's control groups, by which containers and SLURM share memory."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            innermost = Path(group.lstrip("/"))
            for folder in (innermost, *innermost.parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        float(Path("/sys/fs/cgroup", controllers, folder, name).read_bytes())
                    )
    return limits


def host_memory() -> float:
    """In bytes: GPUFUSION_MEMORY_GIB if it is set, or else the machine's or the job's limit."""
    if given := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * GIB
        raise InputError(f"{_VARIABLE} cannot be {given!r}. Use a positive number, or unset it.")
    return min([float(psutil.virtual_memory().total), *_group_limits()])


@cache
def reuse_freed_memory() -> None:
    """Undo what Dask does to its workers' allocator, unless the user chose another value.

    Under Dask's setting every array over 128 KiB is fresh memory from the system, and touching its
    pages can take as long as a small lake's arithmetic.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        for setting in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(*setting)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_memory(
    size: float, subject: str, remedy: str, limit: float | None = None, place: str = "memory"
) -> None:
    """Refuse work that needs ``size`` bytes, if that is over ``limit`` or the host's memory."""
    limit = host_memory() if limit is None else limit
    if size > limit:
        raise InputError(
            f"{subject} needs about {size / GIB:.3g} GiB of {place}, and there are "
            f"{limit / GIB:.3g}. {remedy}"
        )
