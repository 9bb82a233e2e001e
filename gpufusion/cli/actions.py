"""What each command does: thin wrappers round the Python interface.

Each imports only what it needs, as imports are half of a small lake's time.
"""

import logging
from pathlib import Path
from typing import Any

import click
import numpy as np

import gpufusion as gf
from gpufusion._choices import DATA_SETTINGS, OTHER, PAIR, SINGLE
from gpufusion._errors import FitError, InputError, warn
from gpufusion._registry import MODELS
from gpufusion._words import counted
from gpufusion.cli.options import TUNABLE
from gpufusion.cli.sources import as_given, choose_roles, settle_covariates
from gpufusion.cluster.connect import Cluster
from gpufusion.io.atomic import check_output, remove_leftovers
from gpufusion.io.export import write_source, write_table
from gpufusion.io.formats import by_suffix
from gpufusion.io.read import find_files, input_files, is_grid
from gpufusion.jobs.job import Job, refuse_strays
from gpufusion.mcmc.checkpoint import discard
from gpufusion.output.files import holds_fit
from gpufusion.prepare.recipe import Recipe

log = logging.getLogger(__name__)

_CLUSTER = ("workers", "threads", "gpus", "scheduler")


def _take(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these options, and return those of them that are set."""
    return {name: value for name in names if (value := given.pop(name)) is not None}


def _local_by_default(given: dict[str, Any]) -> None:
    """A command, unlike a function in someone's script, can safely start processes."""
    if given["workers"] is None and given["scheduler"] is None and not given["gpus"]:
        given["workers"] = "auto"


def _job(output: Path, overwrite: bool, given: dict[str, Any]) -> Job:
    """The job, once it is sure that its output can be written."""
    job = Job.from_settings(given)
    check_output(output, overwrite, job.recipe.inputs)
    dense = find_files(job.recipe.paths[job.recipe.mapped])[0]
    if (kind := by_suffix(output)) and kind.write and kind.grid and not is_grid(dense):
        raise InputError(
            f"{output}: {kind.name} needs a grid, and {dense} is a table. Write .nc or .csv."
        )
    return job


def _save(fit: Any, output: Path, overwrite: bool, progress: bool) -> None:
    fit.save(output, overwrite=overwrite, progress=progress)
    alone = "" if holds_fit(output) else " It holds the maps alone: only NetCDF keeps the fit."
    log.info("Wrote %s.%s", output, alone)


def run_fuse(output: Path, overwrite: bool, **given: Any) -> None:
    settle_covariates(given)
    checkpoint, progress = given["checkpoint"], given.pop("progress")
    job = _job(output, overwrite, given)
    if checkpoint and checkpoint.resolve() == output.resolve():
        raise InputError(f"{output}: the checkpoint needs a file of its own. Choose another name.")
    fit = job.fit(progress)
    _save(fit, output, overwrite, progress)
    # The exact engine writes none, so one that is there holds another run's chains.
    if checkpoint and fit.settings.get("engine") != "exact":
        discard(checkpoint)
    if checkpoint:
        remove_leftovers(output)


def run_predict(fit: str, output: Path, overwrite: bool, at: str | None, **given: Any) -> None:
    check_output(output, overwrite, [fit, given["points"]])
    if isinstance(loaded := gf.load(fit), gf.Fit):
        given["time"] = at
    elif (at, given.pop("points"), given.pop("wavelengths")) != (None,) * 3:
        raise InputError(
            f"{fit}: this is a filled series, which has only its own places, bands and dates. For "
            "other dates, run fill with --at."
        )
    loaded.save_predictions(output, overwrite=overwrite, **given)
    log.info("Wrote %s.", output)


def run_summarise(result: str, output: Path, overwrite: bool, **given: Any) -> None:
    from gpufusion.cluster.batch import SUMMARY

    if output.suffix.lower() != ".csv" and by_suffix(output):
        raise InputError(f"{output}: a summary is a table. End its name in .csv.")
    source = Path(result).expanduser()
    inputs = input_files(given["regions"])
    if source.is_file():
        inputs.append(source)
    if source.is_dir() or source.name == SUMMARY:
        inputs.append(source / SUMMARY)
        _local_by_default(given)
    check_output(output, overwrite, inputs)
    write_table(gf.summarise(result, **given), output, overwrite)
    log.info("Wrote %s.", output)


def run_cv(output: Path, overwrite: bool, **given: Any) -> None:
    settle_covariates(given)
    fixed, grid = _take(given, *DATA_SETTINGS), _take(given, *TUNABLE)
    roles = choose_roles(given)
    names = grid.pop("model", ["nsd" if roles == PAIR else "ssfpca"])
    entries = [MODELS[name] for name in names]
    known = {setting for entry in entries for setting in entry.settings}
    refuse_strays((grid | fixed).keys() - known, ",".join(names))
    models = [e.model()(**{k: v for k, v in fixed.items() if k in e.settings}) for e in entries]
    recipe = Recipe.take(given, roles)
    check_output(output, overwrite, recipe.inputs)
    _local_by_default(given)
    table = gf.cross_validate(models, *recipe.read(given["progress"]), grid=grid, **given)
    write_table(table, output, overwrite)
    shown = table.drop(columns=["n", "command"]).fillna(np.nan)
    click.echo(shown.to_string(index=False, na_rep="", float_format="{:.3g}".format), err=True)
    command = "fuse" if roles == PAIR else "fill"
    log.info("Wrote %s. Best settings for %s: %s", output, command, table.attrs["best"]._options())


def run_fill(output: Path, overwrite: bool, **given: Any) -> None:
    replicates, progress = given.pop("bootstrap"), given.pop("progress")
    _local_by_default(given)
    where = {name: given.pop(name) for name in _CLUSTER}
    Cluster(**where).check_backend(given["backend"])
    fit = _job(output, overwrite, given).fit(progress)
    if replicates and not fit.has_patterns:
        warn("So few images have no patterns, and so no bootstrap. The fill is saved without one.")
    elif replicates:
        running = {name: given[name] for name in ("seed", "backend")}
        fit = gf.bootstrap(fit, replicates, progress=progress, **running, **where)
    _save(fit, output, overwrite, progress)


def run_batch(manifest: str, output: Path, **given: Any) -> None:
    from gpufusion.cluster.batch import SUMMARY

    table = gf.batch(manifest, output, **given)
    counts = ", ".join(
        f"{count} {status}" for status, count in table["status"].value_counts().items()
    )
    log.info(
        "Wrote %s: %s; %d not converged.", output / SUMMARY, counts, (~table["converged"]).sum()
    )
    if len(failed := table["lake"][table["status"] == "failed"]):
        raise FitError(
            f"{counted(len(failed), 'lake[s]')} failed, first {failed.iloc[0]}. The summary gives "
            "the causes."
        )


def run_explore(output: Path, overwrite: bool, **given: Any) -> None:
    from gpufusion.report.advice import Given
    from gpufusion.report.write import write_given

    roles = SINGLE if given[OTHER] is None else (*SINGLE, OTHER)
    per_source, common = as_given(given)
    strays = [k for k, v in given.items() if k.startswith(OTHER) and v not in (None, ())]
    if roles == SINGLE and strays:
        raise InputError(
            f"--{strays[0].replace('_', '-')} needs a second source. Give one, or leave it out."
        )
    recipe, transforms = Recipe.take(given, roles), (given["transform"], given["other_transform"])
    check_output(output, overwrite, recipe.inputs)
    parts = zip(
        recipe.read(given["progress"]), transforms, recipe.paths.values(), per_source, strict=False
    )
    write_given([Given(*part) for part in parts], common, output, given["wavelength"], overwrite)
    log.info("Wrote %s.", output)


def run_report(result: str, output: Path, **given: Any) -> None:
    gf.write_report(result, output, **given)
    log.info("Wrote %s.", output)


def run_simulate(design: str, output: Path, overwrite: bool, seed: int) -> None:
    files = {
        check_output(
            output / f"{name}.{'csv' if 'location' in source.dims else 'nc'}", overwrite
        ): source
        for name, source in vars(gf.simulate(design, seed=seed)).items()
    }
    for path, source in files.items():
        write_source(source, path, overwrite)
    log.info("Wrote %s.", ", ".join(map(str, files)))


def run_demo(output: Path, **given: Any) -> None:
    gf.demo(output, **given)


def run_doctor(require_gpu: bool) -> None:
    health = gf.doctor()
    click.echo(health)
    if require_gpu and not health.gpu:
        raise InputError(
            "No usable GPU. Install the cuda12 or cuda13 extra on a machine that has one."
        )
    if not health.ok:
        raise SystemExit(1)
