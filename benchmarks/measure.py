"""What the benchmarks share: effective sample size, and the cost of a command."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# A child's own peak: the figure that its parent gets includes the parent's size at the fork.
_REPORT_PEAK = """
import atexit, re
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


class Cost(NamedTuple):
    seconds: float
    gib: float  # peak resident memory
    printed: list[str]


def median_ess(values: np.ndarray, tails: bool = False) -> float:
    """Of (chains, draws, points): the bulk ESS, or that of the ends of a 90% interval."""
    method = {"method": "tail", "prob": (0.05, 0.95)} if tails else {}
    return float(np.median(array_stats.ess(np.moveaxis(values, 2, 0), **method)))


def run_python(code: str, *arguments: object) -> Cost:
    """Run ``code`` in a fresh process, on Linux."""
    command, start = [sys.executable, "-c", _REPORT_PEAK + code], time.perf_counter()
    done = subprocess.run([*command, *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    *printed, peak = done.stdout.decode().splitlines()
    return Cost(time.perf_counter() - start, int(peak) / 2**20, printed)


def run_gpufusion(*arguments: object) -> Cost:
    return run_python("from gpufusion.cli import main; main()", *arguments, "--no-progress")
