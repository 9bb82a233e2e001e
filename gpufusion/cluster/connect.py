"""Where tasks run: a local cluster, this machine's GPUs, or a cluster that already exists."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from gpufusion._choices import BACKENDS
from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.backend import GPU_VALUES, check_backend, gpu, worth_a_gpu
from gpufusion.backend.memory import core_count
from gpufusion.prepare import checks

log = logging.getLogger(__name__)

# A number, or as many as suit the machine and the job.
Workers = int | Literal["auto"] | None

_HOST = "127.0.0.1"
_CONNECT_SECONDS = 15


def _listening_locally() -> dict[str, Any]:
    # The scheduler serves HTTP even with no dashboard, and by default on every interface.
    return {
        "host": _HOST,
        "dashboard_address": f"{_HOST}:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.ERROR,
        # An equal share of memory would kill a large lake beside small ones. Tasks hold no
        # results to spill, and each checks its own needs.
        "memory_limit": 0,
    }


def _gpu_cluster(workers: int | None) -> Any:
    try:
        dask_cuda = importlib.import_module("dask_cuda")
    except ImportError as error:
        raise InputError(
            f"--gpus needs dask-cuda, which does not load ({error}). Install the cuda12 or cuda13 "
            "extra, or leave --gpus out."
        ) from error
    devices = gpu.load_cuda().cupy.cuda.runtime.getDeviceCount()
    if workers is not None and workers > devices:
        raise InputError(
            f"--workers {workers} is more than this machine's GPUs, of which each worker needs its "
            f"own. Use at most {devices}, or leave it out."
        )
    return dask_cuda.LocalCUDACluster(n_workers=workers, **_listening_locally())


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' thread limits in this process's environment, and leaves them."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """A description of where to run, checked. See `gpufusion.batch` for the fields."""

    client: Any = None
    scheduler: str | os.PathLike[str] | None = None
    workers: Workers = None
    threads: int = 1
    gpus: bool = False

    def __post_init__(self) -> None:
        checks.at_most_one(client=self.client, scheduler=self.scheduler, workers=self.workers)
        if self.workers != "auto":
            checks.require_whole(self, "workers", 1 if self.gpus else 0)
        checks.require_whole(self, "threads", 1)
        if self._scheduler_file and not self._scheduler_file.is_file():
            raise InputError(
                f"{self.scheduler}: no such scheduler file. Start `dask scheduler "
                "--scheduler-file` first, or give an address such as tcp://HOST:8786."
            )

    @property
    def _scheduler_file(self) -> Path | None:
        if self.scheduler is None:
            return None
        path = Path(self.scheduler).expanduser()
        return path if path.is_file() or ":" not in str(self.scheduler) else None

    @property
    def _is_local(self) -> bool:
        return self.client is None and self.scheduler is None

    def check_backend(self, wanted: str) -> None:
        """That it exists and suits ``gpus``, and that a local cluster has any GPU that it needs."""
        checks.one_of("backend", wanted, BACKENDS)
        if self.gpus and wanted == "numpy":
            raise InputError("--gpus and --backend numpy contradict each other. Keep one.")
        if self._is_local:
            check_backend("cupy" if self.gpus else wanted)

    def backend(self, wanted: str, values: float | None = None) -> str:
        """The back end that tasks must ask for. ``values`` is the size of a usual one, if known.

        ``auto`` stays so where the tasks are to choose. No context is opened here, as it would
        take memory on the first GPU from that one's worker.
        """
        self.check_backend(wanted)
        if self.gpus:
            return "cupy"
        if wanted != "auto":
            return wanted
        if self._is_local:
            return "auto" if worth_a_gpu(values) else "numpy"
        # This machine's GPU says nothing of the workers', so only the size can be judged here.
        return "numpy" if values is not None and values < GPU_VALUES else "auto"

    def _usual_workers(self, backend: str) -> int:
        # Without --gpus, all workers would crowd onto the first device.
        return max(core_count() // self.threads, 1) if backend == "numpy" else 1

    def _start(self, tasks: int, backend: str) -> Any:
        from distributed import LocalCluster

        count = None if self.workers == "auto" else self.workers
        if self.gpus:
            return _gpu_cluster(count)
        workers = min(count or self._usual_workers(backend), tasks)
        log.info(
            "Starting %s of %s.",
            counted(workers, "local worker[s]"),
            counted(self.threads, "thread[s]"),
        )
        return LocalCluster(n_workers=workers, threads_per_worker=1, **_listening_locally())

    @contextmanager
    def connect(self, tasks: int, backend: str) -> Iterator[Any]:
        """A client for this many tasks, or ``None`` to run them in this process."""
        if self.client is not None or self.workers == 0 or not tasks:
            yield self.client
            return
        import dask
        from distributed import Client  # slow to import

        with ExitStack() as stack:
            where: dict[str, Any] = {"address": self.scheduler}
            if self._is_local:
                stack.enter_context(_environment_restored())
                # It interrupts each task a hundred times a second, for a dashboard that is off.
                stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
                where = {"address": stack.enter_context(self._start(tasks, backend))}
            elif self._scheduler_file:
                where = {"scheduler_file": str(self._scheduler_file)}
            try:
                client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"{self.scheduler}: cannot reach the scheduler ({error}). Check that it runs."
                ) from error
            stack.callback(client.close)
            if not client.nthreads():
                log.info("The scheduler has no workers yet. Waiting for them.")
            yield client


def choose_cluster(
    client: Any,
    scheduler: str | os.PathLike[str] | None,
    workers: Workers,
    threads: int,
    gpus: bool,
) -> Cluster:
    """For functions that stay in this process unless asked, as a script may have no main guard."""
    if client is None and scheduler is None and workers is None and not gpus:
        workers = 0
    return Cluster(client=client, scheduler=scheduler, workers=workers, threads=threads, gpus=gpus)
