"""Run independent tasks, which must be safe to repeat: Dask reruns those of a worker that dies."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from gpufusion._errors import FitError
from gpufusion.backend.base import single_threaded_blas
from gpufusion.backend.memory import reuse_freed_memory
from gpufusion.backend.threads import limited_threads


class Outcome(NamedTuple):
    task: int
    value: Any = None
    error: Exception | None = None


def task_seed(seed: int, identity: int | str) -> int:
    """A seed that depends on which task this is, and not on where or when it runs."""
    if isinstance(identity, str):
        identity = int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8])
    return int(np.random.SeedSequence([seed, identity]).generate_state(1)[0])


def _on_worker(function: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    reuse_freed_memory()
    # Dask limits only BLAS, and only in workers that a nanny starts.
    with limited_threads(threads), single_threaded_blas():
        return function(*arguments)


def _outcome(task: int, get: Callable[..., Any], *arguments: Any) -> Outcome:
    try:
        return Outcome(task, get(*arguments))
    except Exception as error:
        return Outcome(task, error=error)


def _is_dask(client: Any) -> bool:
    """Told without importing distributed, which is slow."""
    return hasattr(client, "scheduler_info")


def _on_dask(
    client: Any, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], threads: int
) -> Iterator[Outcome]:
    from distributed import KilledWorker, as_completed

    def submit(task: int) -> Any:
        # Dask would otherwise take equal arguments for one task, though their files may differ.
        return client.submit(_on_worker, function, threads, *tasks[task], pure=False)

    def collect(task: int, future: Any) -> Outcome:
        outcome = _outcome(task, future.result)
        # A result that is still held would be computed again if its worker died.
        future.release()
        return outcome

    pending = {submit(task): task for task in range(len(tasks))}
    killed = []
    try:
        for future in as_completed(list(pending), loop=client.loop):
            outcome = collect(pending.pop(future), future)
            if isinstance(outcome.error, KilledWorker):
                killed.append(outcome.task)
            else:
                yield outcome
    finally:
        for future in pending:
            future.cancel()
    # Dask blames every task that waited on a dead worker. Alone, only the guilty fail again.
    for task in killed:
        if len(killed) > 1:
            outcome = collect(task, submit(task))
            if not isinstance(outcome.error, KilledWorker):
                yield outcome
                continue
        message = "Its worker died on every attempt, perhaps for want of memory. Run it alone."
        yield Outcome(task, error=FitError(message))


def run_tasks(
    client: Any, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], threads: int = 1
) -> Iterator[Outcome]:
    """Each ``function(*task)`` as it ends. One that fails does not stop the others.

    ``client`` is a Dask client, a ``concurrent.futures`` executor, or ``None`` for this process.
    """
    if client is None:
        yield from (_outcome(k, function, *task) for k, task in enumerate(tasks))
    elif _is_dask(client):
        yield from _on_dask(client, function, tasks, threads)
    else:
        pending: list[futures.Future] = [
            client.submit(_on_worker, function, threads, *task) for task in tasks
        ]
        yield from (_outcome(k, future.result) for k, future in enumerate(pending))


def share(client: Any, value: Any) -> Any:
    """Send a large argument to a Dask cluster once, for many tasks."""
    if not _is_dask(client):
        return value
    # Unlike scattered data, a task's result is made again if the worker that holds it dies.
    return client.submit(_same, value, pure=False)


def _same(value: Any) -> Any:
    return value


def gather(outcomes: Iterable[Outcome]) -> list[Any]:
    """Every task's value, in order. The first failure is raised."""
    values = {}
    for outcome in outcomes:
        if outcome.error is not None:
            raise outcome.error
        values[outcome.task] = outcome.value
    return [values[task] for task in range(len(values))]
