"""Many lakes, each a task that reads its own inputs and writes its own result."""

import logging
import os
import shutil
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd

from gpufusion._errors import FitError, InputError, collected_warnings
from gpufusion._progress import Progress
from gpufusion._registry import FUSION_MODELS
from gpufusion._words import counted
from gpufusion.cluster.connect import Cluster, Workers
from gpufusion.cluster.manifest import Lake, read_manifest
from gpufusion.cluster.tasks import run_tasks
from gpufusion.io.atomic import check_output, remove_leftovers
from gpufusion.io.export import write_table
from gpufusion.io.netcdf import NETCDF_LOCK
from gpufusion.mcmc.checkpoint import CheckpointError

log = logging.getLogger(__name__)

SUMMARY, SUMMARY_VERSION = "summary.csv", 1
_CHECKPOINTS = ".checkpoints"
_COLUMNS = ["lake", "status", "converged", "seconds", "file", "message", "format_version"]


def _stamp(path: Path) -> dict[str, Any] | None:
    """A result's root attributes, or ``None`` if it is missing or damaged."""
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            return dict(file.__dict__)
    except OSError:
        return None


def run_lake(lake: Lake, output: Path, backend: str) -> dict[str, Any]:
    """Fit one lake and write its result. A second attempt goes on from the first's checkpoint."""
    start = time.perf_counter()
    options: dict[str, Any] = {"backend": backend}
    checkpoint = output.parent / _CHECKPOINTS / lake.name / f"{lake.key[:16]}.nc"
    if lake.job.model.name in FUSION_MODELS:
        options["checkpoint"] = checkpoint
    with collected_warnings() as messages:
        try:
            fit = lake.job.fit(**options)
        except CheckpointError:
            # It is damaged, or from another back end, and the user never named it.
            checkpoint.unlink()
            messages.clear()
            fit = lake.job.fit(**options)
        fit._write(output, True, False, {"batch_key": lake.key})
    shutil.rmtree(checkpoint.parent, ignore_errors=True)
    seconds = round(time.perf_counter() - start, 2)
    return {"converged": fit.converged, "seconds": seconds, "message": " ".join(messages)}


def read_summary(path: Path) -> pd.DataFrame:
    """A batch's table. All but ``seconds`` is text."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)[_COLUMNS]
        newest = pd.to_numeric(table["format_version"]).max()
        table["seconds"] = pd.to_numeric(table["seconds"])
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: this is missing, or is not the summary of a batch. Give the folder that "
            "`gpufusion batch` wrote."
        ) from error
    if newest > SUMMARY_VERSION:
        raise InputError(f"{path}: written in format {newest} by a newer gpufusion. Upgrade it.")
    return table


def _earlier_rows(path: Path, overwrite: bool) -> dict[str, dict[str, Any]]:
    """What the last summary knows that the results do not."""
    try:
        table = read_summary(path)
    except InputError:
        check_output(path, overwrite)
        return {}
    done = table[table["status"].isin(["done", "unchanged"])].drop_duplicates("lake")
    return dict(done.set_index("lake")[["seconds", "message"]].to_dict("index"))


def _first_rows(lakes: list[Lake], folder: Path, overwrite: bool) -> list[dict[str, Any]]:
    inputs = {file.resolve() for lake in lakes for file in lake.job.recipe.inputs}
    check_output(folder / SUMMARY, True, inputs)
    rows, earlier = [], _earlier_rows(folder / SUMMARY, overwrite)
    for lake in lakes:
        output = check_output(folder / f"{lake.name}.nc", overwrite=True)
        if output.resolve() in inputs:
            raise InputError(f"{output}: this is one of the inputs. Choose another output folder.")
        stamp = None if overwrite else _stamp(output)
        if stamp is not None and "batch_key" not in stamp:
            raise InputError(
                f"{output}: the file exists, and no batch wrote it. Move it, or replace it with "
                "--overwrite (overwrite=True in Python)."
            )
        row = {
            "lake": lake.name,
            "status": "pending",
            "message": "",
            "format_version": SUMMARY_VERSION,
        }
        if stamp is not None and stamp["batch_key"] == lake.key:
            row |= {
                "status": "unchanged",
                "converged": bool(stamp["converged"]),
                "file": output.name,
            }
            row |= earlier.get(lake.name, {})
        rows.append(row)
    return rows


def usual_values(lakes: Sequence[Iterable[Path]]) -> float:
    """A guess at a lake's mean size from its files' alone, at four bytes to a value.

    A file that several lakes are cut from is shared among them.
    """
    files = {file for inputs in lakes for file in inputs}
    return sum(file.stat().st_size for file in files if file.exists()) / 4 / max(len(lakes), 1)


def cause(error: Exception) -> str:
    if isinstance(error, InputError | FitError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _tidy(folder: Path, rows: list[dict[str, Any]]) -> None:
    """Remove what killed attempts left. The checkpoints of failed lakes stay."""
    remove_leftovers(folder / SUMMARY)
    for row in rows:
        remove_leftovers(folder / f"{row['lake']}.nc")
        if row["status"] != "failed":
            shutil.rmtree(folder / _CHECKPOINTS / row["lake"], ignore_errors=True)
    if (folder / _CHECKPOINTS).is_dir() and not any((folder / _CHECKPOINTS).iterdir()):
        (folder / _CHECKPOINTS).rmdir()


def batch(
    manifest: str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    client: Any = None,
    scheduler: str | os.PathLike[str] | None = None,
    workers: Workers = None,
    threads: int = 1,
    gpus: bool = False,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Run every lake of a TOML manifest whose result is missing or out of date.

    A local cluster starts processes, so a script must call this under
    ``if __name__ == "__main__":``.

    Args:
        manifest: ``[defaults]`` and a ``[lakes.NAME]`` table for each lake.
        directory: Gets ``NAME.nc`` for each lake, and ``summary.csv``. Workers must see it, and
            the inputs, at the same paths.
        client: Your own ``dask.distributed.Client``.
        scheduler: Instead, the address or the scheduler file of a running cluster.
        workers: Instead, the size of a local cluster: one a core if unset or ``"auto"``, or
            one in all where the lakes are large enough for a GPU. 0 uses this process.
        threads: The cores that each task may use.
        gpus: Require a GPU for every task. A local cluster then has a worker for each GPU.
        backend: As for ``fit``.
        overwrite: Run every lake again, and replace files that no batch wrote.
        progress: Show progress on standard error.

    Returns:
        The summary, a row per lake. A lake that fails has the ``status`` ``"failed"`` and the
        cause in ``message``, and raises nothing.

    Raises:
        InputError: The manifest or the cluster cannot be used. Nothing was run.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> images.to_netcdf("north.nc")
        >>> with open("lakes.toml", "w") as file:
        ...     print('[lakes.north]\\nsource = "north.nc"', file=file)
        >>> gf.batch("lakes.toml", "results", workers=0)["status"].tolist()
        ['done']
    """
    cluster = Cluster(
        client=client, scheduler=scheduler, workers=workers, threads=threads, gpus=gpus
    )
    lakes, folder = read_manifest(manifest), Path(directory).expanduser().absolute()
    rows = _first_rows(lakes, folder, overwrite)
    todo = [k for k, row in enumerate(rows) if row["status"] == "pending"]
    backend = cluster.backend(backend, usual_values([lakes[k].job.recipe.inputs for k in todo]))
    rest = "; the rest are unchanged" if len(todo) < len(lakes) else ""
    log.info("%d of %s to run%s.", len(todo), counted(len(lakes), "lake[s]"), rest)

    def write_summary() -> pd.DataFrame:
        table = pd.DataFrame(rows, columns=_COLUMNS).astype({"converged": "boolean"})
        write_table(table, folder / SUMMARY, overwrite=True)
        return table

    tasks = [(lakes[k], folder / f"{lakes[k].name}.nc", backend) for k in todo]
    with cluster.connect(len(tasks), backend) as connected:
        write_summary()
        outcomes = run_tasks(connected, run_lake, tasks, threads)
        counter = Progress("Fitting", "lake[s]", len(tasks), progress)
        for task, value, error in counter.over(outcomes):
            row = rows[todo[task]]
            if error is None:
                row |= {"status": "done", "file": tasks[task][1].name, **value}
            else:
                row |= {"status": "failed", "message": cause(error)}
                log.info("Lake %s failed: %s", row["lake"], row["message"])
            write_summary()
    _tidy(folder, rows)
    return write_summary()
