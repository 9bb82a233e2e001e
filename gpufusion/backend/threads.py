"""How many cores the CPU back end may use. None of this loads numba."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache

from gpufusion.backend.memory import core_count

_limits = threading.local()


def thread_count() -> int:
    """Every core, unless NUMBA_NUM_THREADS, ``numba.set_num_threads`` or a limit says fewer."""
    # The name is missing while another thread is still importing numba.
    if count := getattr(sys.modules.get("numba"), "get_num_threads", None):
        allowed = int(count())
    else:
        given = os.environ.get("NUMBA_NUM_THREADS", "")
        allowed = max(int(given), 1) if given.isdecimal() else core_count()
    return min(allowed, getattr(_limits, "most", allowed))


def limit_threads(most: int) -> None:
    """Give this thread's work at most so many cores."""
    _limits.most = most


@contextmanager
def limited_threads(most: int) -> Iterator[None]:
    """`limit_threads` within a block. It never raises a limit."""
    before = getattr(_limits, "most", sys.maxsize)
    limit_threads(min(most, before))
    try:
        yield
    finally:
        limit_threads(before)


@cache
def _helpers() -> ThreadPoolExecutor:
    """Threads start only as they are needed, and then stay."""
    return ThreadPoolExecutor(core_count(), "gpufusion", limit_threads, (1,))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def share_out(function: Callable[[int, int], None]) -> None:
    """Call ``function(worker, workers)`` for each core, side by side. It should release the GIL."""
    workers = thread_count()
    others = [_helpers().submit(function, worker, workers) for worker in range(1, workers)]
    try:
        function(0, workers)
    finally:
        wait(others)
    for other in others:
        other.result()
