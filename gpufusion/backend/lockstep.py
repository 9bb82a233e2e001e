"""Several fits side by side on one GPU, with their factorisations in one batch.

A search for the parameters factorises one matrix at a time, which leaves most of a device idle.
So each fit has a thread, and waits there until every other has a matrix too, or has ended. Only one
of them runs at a time, so what they share, such as the fit of the images, is still found once.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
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
    xp, orders = backend.xp, [stack.shape[1] for stack in matrices]
    padded = xp.zeros((len(orders), max(orders), max(orders))) + xp.eye(max(orders))
    for k, order in enumerate(orders):
        padded[k, :order, :order] = matrices[k][0]
    lower = backend.cholesky(padded)
    return [lower[k : k + 1, :order, :order].copy() for k, order in enumerate(orders)]


class _Meeting:
    """A fit runs only while it holds the ``turn``, and gives that up to wait for its factor."""

    def __init__(self, backend: Backend, fits: int) -> None:
        self._backend = backend
        self._running = fits
        self.turn = threading.Condition()
        self._matrices: dict[int, Array] = {}
        self._factors: dict[int, Array] = {}
        self.abandoned = False

    def cholesky(self, fit: int, matrices: Array) -> Array:
        # A batch is wide as it is, and a small matrix takes a single call.
        if len(matrices) > 1 or matrices.shape[1] <= SMALL_ORDER:
            return self._backend.cholesky(matrices)
        self._matrices[fit] = matrices
        while fit not in self._factors:
            if self.abandoned:
                raise CancelledError
            if len(self._matrices) < self._running:
                self.turn.wait()
                continue
            fits = sorted(self._matrices)
            factors = _factorise(self._backend, [self._matrices.pop(k) for k in fits])
            self._factors.update(zip(fits, factors, strict=True))
            self.turn.notify_all()
        return self._factors.pop(fit)

    def leave(self) -> None:
        self._running -= 1
        self.turn.notify_all()


def in_lockstep(
    backend: Backend, function: Callable[[Item, Backend], Result], items: Sequence[Item]
) -> list[Result]:
    """``function`` of each item and a GPU back end of its own. If one fails, the rest stop."""
    meeting, runtime = _Meeting(backend, len(items)), backend.xp.cuda.runtime
    device = runtime.getDevice()
    results: dict[int, Result] = {}

    def run(k: int) -> None:
        with meeting.turn, suppress(CancelledError):
            try:
                # Each thread has its own current device.
                runtime.setDevice(device)
                if not meeting.abandoned:
                    results[k] = function(items[k], backend.sharing(partial(meeting.cholesky, k)))
            finally:
                meeting.abandoned |= k not in results
                meeting.leave()

    with ThreadPoolExecutor(len(items)) as pool:
        try:
            # In the caller's context, which says where warnings go.
            runs = [pool.submit(contextvars.copy_context().run, run, k) for k in range(len(items))]
            for future in runs:
                future.result()
        finally:
            meeting.abandoned = True
    return [results[k] for k in range(len(items))]
