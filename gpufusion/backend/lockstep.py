"""Several fits side by side on one GPU, with their factorisations in one batch.

A search for the parameters factorises one matrix at a time, which leaves most of a device idle.
So each fit runs in a thread, and waits there until every other has a matrix too, or has ended.
"""

import contextvars
import copy
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from gpufusion.backend.base import Array, Backend
from gpufusion.backend.gpu import SMALL_ORDER

Item = TypeVar("Item")
Result = TypeVar("Result")

# A fit holds up to this many of the back end's full batches at once.
_BATCHES_HELD = 6


def fits_at_once(backend: Backend, order: int) -> int:
    """How many fits with matrices of this order are worth running together."""
    if (free := backend.device_memory()) is None:
        return 1
    room = int(free // (8 * _BATCHES_HELD * backend.batch_size(1)))
    return max(min(backend.batch_size(order**2), room), 1)


def _factorise(backend: Backend, matrices: Sequence[Array]) -> list[Array]:
    """Of stacks (1, N, N) whose orders differ. Each is padded with an identity."""
    xp, orders = backend.xp, [own.shape[1] for own in matrices]
    padded = xp.zeros((len(orders), max(orders), max(orders))) + xp.eye(max(orders))
    for k, order in enumerate(orders):
        padded[k, :order, :order] = matrices[k][0]
    lower = backend.cholesky(padded)
    return [lower[k : k + 1, :order, :order].copy() for k, order in enumerate(orders)]


class _Meeting:
    def __init__(self, backend: Backend, fits: int) -> None:
        self._backend, self._running, self._lock = backend, fits, threading.Lock()
        self._waiting: dict[int, tuple[Array, Future]] = {}

    def _serve_if_all_wait(self) -> None:
        if not self._waiting or len(self._waiting) < self._running:
            return
        matrices, answers = zip(*(self._waiting.pop(k) for k in sorted(self._waiting)), strict=True)
        try:
            for answer, lower in zip(answers, _factorise(self._backend, matrices), strict=True):
                answer.set_result(lower)
        except Exception as error:
            for answer in answers:
                answer.set_exception(error)

    def cholesky(self, fit: int, matrices: Array) -> Array:
        # A batch is wide as it is, and a small matrix takes a single call.
        if matrices.ndim != 3 or len(matrices) > 1 or matrices.shape[1] <= SMALL_ORDER:
            return self._backend.cholesky(matrices)
        answer: Future = Future()
        with self._lock:
            self._waiting[fit] = matrices, answer
            self._serve_if_all_wait()
        return answer.result()

    def leave(self) -> None:
        with self._lock:
            self._running -= 1
            self._serve_if_all_wait()


def in_lockstep(
    backend: Backend, function: Callable[[Item, Backend], Result], items: Sequence[Item]
) -> list[Result]:
    """``function`` of each item and a GPU back end of its own."""
    meeting, runtime = _Meeting(backend, len(items)), backend.xp.cuda.runtime
    device = runtime.getDevice()

    def run(k: int) -> Result:
        try:
            # Each thread has its own current device.
            runtime.setDevice(device)
            own = copy.copy(backend)
            own.cholesky = partial(meeting.cholesky, k)  # type: ignore[method-assign]
            return function(items[k], own)
        finally:
            meeting.leave()

    with ThreadPoolExecutor(len(items)) as pool:
        # In the caller's context, which says where warnings go.
        runs = [pool.submit(contextvars.copy_context().run, run, k) for k in range(len(items))]
        return [own.result() for own in runs]
