"""The commands: thin wrappers round the Python interface."""

import logging
from pathlib import Path
from typing import Any

import click
import numpy as np

from gpufusion._errors import FitError, InputError
from gpufusion._load import load
from gpufusion._version import __version__
from gpufusion.cli import options
from gpufusion.cli.sources import as_given, choose_roles, source_options
from gpufusion.cluster.batch import SUMMARY, batch
from gpufusion.cluster.connect import Cluster
from gpufusion.cluster.jobs import (
    FILL_MODELS,
    FUSION_MODELS,
    MODELS,
    Job,
    model_settings,
    refuse_strays,
)
from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import check_output, remove_leftovers
from gpufusion.io.export import write_source, write_table
from gpufusion.mcmc.checkpoint import discard
from gpufusion.prepare.recipe import OTHER, PAIR, SINGLE, Recipe
from gpufusion.report.advice import Given
from gpufusion.report.demo import demo
from gpufusion.report.doctor import doctor
from gpufusion.report.write import write_given, write_report
from gpufusion.simulate import DESIGNS, simulate
from gpufusion.validation.bootstrap import bootstrap
from gpufusion.validation.cross_validate import DATA_SETTINGS, cross_validate
from gpufusion.validation.folds import SCHEMES

log = logging.getLogger(__name__)

_DATES = "A comma list of dates, or a step such as 1D or 1MS."


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def commands() -> None:
    """Fuse sparse, trusted lake data with dense, biased satellite data."""


@commands.command("fuse")
@options.output("OUT.nc", "The result: maps, posterior, and all that predict needs.")
@options.model_options(FUSION_MODELS, "nsd")
@click.option("--at", metavar="DATES", help=f"{_DATES}  [default: every date in either source]")
@options.wavelengths("the response's bands")
@options.sampling_options("from the problem's size", "until converged")
@click.option(
    "--checkpoint", type=Path, metavar="FILE",
    help="Save the chains here, and resume from it after a kill. Deleted on success.",
)  # fmt: skip
@click.option("--checkpoint-seconds", default=60.0, show_default=True, help="Between saves.")
@source_options(PAIR)
def fuse_command(output: Path, overwrite: bool, **given: Any) -> None:
    """Fuse two sources into gap-free maps with intervals.

    RESPONSE is the sparse, trusted source and COVARIATE the dense one. Each is a long table (CSV,
    xlsx), a grid (NetCDF, Zarr), a folder or a quoted glob.
    """
    check_output(output, overwrite, [given["response"], given["covariate"]])
    checkpoint, progress = given["checkpoint"], given.pop("progress")
    if checkpoint and checkpoint.resolve() == output.resolve():
        raise InputError(f"{output}: the checkpoint needs a file of its own. Choose another name.")
    Job.from_settings(given).fit(progress).save(output, overwrite=overwrite, progress=progress)
    if checkpoint:
        discard(checkpoint)
        remove_leftovers(output)
    log.info("Wrote %s.", output)


@commands.command("predict")
@click.argument("fit", metavar="FIT.nc")
@options.output("OUT.nc", "The predictions.")
@click.option("--at", metavar="DATES", help=f"{_DATES}  [default: the fit's dates]")
@click.option(
    "--points",
    metavar="POINTS.csv",
    help="lon and lat (or x and y), and optionally station.  [default: every pixel]",
)
@options.wavelengths("the fit's")
@options.backend
@options.progress
def predict_command(fit: str, output: Path, overwrite: bool, at: str | None, **given: Any) -> None:
    """Predict at other dates, places or wavelengths."""
    check_output(output, overwrite, [fit, given["points"]])
    if not isinstance(loaded := load(fit), Fit):
        raise InputError(f"{fit}: this is a filled series. For other dates, run fill with --at.")
    loaded.save_predictions(output, at, overwrite=overwrite, **given)
    log.info("Wrote %s.", output)


@commands.command("cv")
@options.output("SCORES.csv", "A row per method, best first.")
@options.model_options(MODELS, "nsd, or ssfpca for one source", listed=True)
@click.option(
    "--scheme", type=click.Choice([*SCHEMES, "clouds"]),
    help="Hold out random sites or dates, groups of sites, each site or band in turn, or gaps "
    "shaped like clouds.  [default: spatial, or clouds for one source]",
)  # fmt: skip
@click.option(
    "--folds", default=5, show_default=True, help="How many, except for --scheme station and band."
)
@options.sampling_options("200", "300, or more if needed")
@options.cluster
@source_options(PAIR, or_single=True)
def cv_command(output: Path, overwrite: bool, **given: Any) -> None:
    """Cross-validate and tune, beside simple baselines.

    Give a setting a comma list, such as --n-basis 8,16,32, to try every combination. With
    one source and no COVARIATE, it scores the models of fill.
    """
    check_output(output, overwrite, [given["response"], given["covariate"]])
    fixed, grid = options.take(given, *DATA_SETTINGS), options.take(given, *options.TUNABLE)
    roles = choose_roles(given)
    names = grid.pop("model", ["nsd" if roles == PAIR else "ssfpca"])
    refuse_strays((grid | fixed).keys() - set().union(*map(model_settings, names)), ",".join(names))
    models = [
        MODELS[name](**{k: v for k, v in fixed.items() if k in model_settings(name)})
        for name in names
    ]
    recipe = Recipe.take(given, roles)
    options.local_by_default(given)
    table = cross_validate(models, *recipe.read(given["progress"]), grid=grid, **given)
    write_table(table, output, overwrite)
    shown = table.drop(columns=["n", "command"]).fillna(np.nan)
    click.echo(shown.to_string(index=False, na_rep="", float_format="{:.3g}".format), err=True)
    command = "fuse" if roles == PAIR else "fill"
    log.info("Wrote %s. Best settings for %s: %s", output, command, table.attrs["best"]._options())


@commands.command("fill")
@options.output("OUT.nc", "The result: gap-free images, and the patterns.")
@options.model_options(FILL_MODELS, "ssfpca")
@click.option("--at", metavar="DATES", help=f"{_DATES}  [default: the source's dates]")
@click.option(
    "--bootstrap",
    type=click.IntRange(2),
    metavar="N",
    help="Standard errors from N replicates, on Dask.",
)
@options.seed
@options.backend
@options.progress
@options.cluster
@source_options(SINGLE)
def fill_command(output: Path, overwrite: bool, **given: Any) -> None:
    """Fill one source's cloud gaps, and extract its patterns.

    SOURCE is a grid (NetCDF, Zarr), a long table (CSV, xlsx), a folder or a quoted glob.
    """
    check_output(output, overwrite, [given["source"]])
    replicates, progress = given.pop("bootstrap"), given.pop("progress")
    options.local_by_default(given)
    where = {name: given.pop(name) for name in options.CLUSTER}
    Cluster(**where).backend(given["backend"])
    fit = Job.from_settings(given).fit(progress)
    if replicates:
        running = {name: given[name] for name in ("seed", "backend")}
        fit = bootstrap(fit, replicates, progress=progress, **running, **where)
    fit.save(output, overwrite=overwrite, progress=progress)
    log.info("Wrote %s.", output)


@commands.command("batch")
@click.argument("manifest", metavar="LAKES.toml")
@options.output("DIR", "The folder for each lake's result, and summary.csv.")
@options.cluster
@options.backend
@options.progress
def batch_command(manifest: str, output: Path, **given: Any) -> None:
    """Run many lakes on Dask. A rerun does only what is missing or changed.

    LAKES.toml has [defaults] and a [lakes.NAME] table for each lake. Their keys are the arguments
    and options of fuse or fill, as in response = "erie.csv" and n_basis = 25.
    """
    table = batch(manifest, output, **given)
    counts = ", ".join(
        f"{count} {status}" for status, count in table["status"].value_counts().items()
    )
    log.info(
        "Wrote %s: %s; %d not converged.", output / SUMMARY, counts, (~table["converged"]).sum()
    )
    if len(failed := table["lake"][table["status"] == "failed"]):
        raise FitError(
            f"{len(failed)} lake(s) failed, first {failed.iloc[0]}. The summary gives the causes."
        )


@commands.command("explore")
@options.output("PAGE.html", "The page: statistics, figures and advice.")
@click.option(
    "--transform",
    type=options.PLAIN_TRANSFORMS,
    help="Of SOURCE.  [default: log if it is skewed]",
)
@click.option(
    "--other-transform",
    type=options.PLAIN_TRANSFORMS,
    help="Of OTHER.  [default: log if it is skewed]",
)
@options.wavelength
@options.progress
@source_options((*SINGLE, OTHER))
def explore_command(output: Path, overwrite: bool, **given: Any) -> None:
    """Look at one source, or compare two, before a fit.

    Each is a long table (CSV, xlsx), a grid (NetCDF, Zarr), a folder or a quoted glob. Of two,
    SOURCE is the sparse, trusted one.
    """
    check_output(output, overwrite, [given["source"], given[OTHER]])
    roles, (own, common) = SINGLE if given[OTHER] is None else (*SINGLE, OTHER), as_given(given)
    if roles == SINGLE and (
        strays := [k for k, v in given.items() if k.startswith(OTHER) and v not in (None, ())]
    ):
        raise InputError(
            f"--{strays[0].replace('_', '-')} needs a second source. Give one, or leave it out."
        )
    recipe, transforms = Recipe.take(given, roles), (given["transform"], given["other_transform"])
    parts = zip(
        recipe.read(given["progress"]), transforms, recipe.paths.values(), own, strict=False
    )
    write_given([Given(*part) for part in parts], common, output, given["wavelength"], overwrite)
    log.info("Wrote %s.", output)


@commands.command("report")
@click.argument("result", metavar="RESULT.nc|DIR")
@options.output("PAGE.html", "The page: maps, series and checks.")
@options.wavelength
@click.option(
    "--lake-pages/--no-lake-pages",
    default=True,
    help="For a batch: also write each lake's page, in a folder beside the index.",
)
@options.progress
def report_command(result: str, output: Path, **given: Any) -> None:
    """Show a result or a batch as a page that works offline.

    RESULT.nc is from fuse, fill or predict, and DIR from batch.
    """
    write_report(result, output, **given)
    log.info("Wrote %s.", output)


@commands.command("simulate")
@click.argument("design", type=click.Choice(list(DESIGNS)), metavar="DESIGN")
@options.output("DIR", "The folder for the response, the covariate and the truth.")
@options.seed
def simulate_command(design: str, output: Path, overwrite: bool, seed: int) -> None:
    """Simulate a lake with a known truth.

    DESIGN is lake (stations and a cloudy grid), reflectance (two grids), spectra (OLCI and
    MODIS), thesis-1 to thesis-9 (the scenarios of Zou 2025) or thesis-625 (its larger study).
    transect and transect-clean are the one source of Gong et al. 2021.
    """
    files = {
        check_output(
            output / f"{name}.{'csv' if 'location' in source.dims else 'nc'}", overwrite
        ): source
        for name, source in vars(simulate(design, seed=seed)).items()
    }
    for path, source in files.items():
        write_source(source, path, overwrite)
    log.info("Wrote %s.", ", ".join(map(str, files)))


@commands.command("demo")
@options.output(
    "DIR",
    "The folder for result.nc, report.html and maps.png.",
    default="gpufusion-demo",
    show_default=True,
)
@options.seed
@options.backend
@options.progress
def demo_command(output: Path, **given: Any) -> None:
    """Simulate a lake, fuse it, and write a result and a page."""
    demo(output, **given)


@commands.command("doctor")
@click.option("--require-gpu", is_flag=True, help="Fail if there is no GPU.")
def doctor_command(require_gpu: bool) -> None:
    """Show versions and devices, and test any GPU against NumPy."""
    health = doctor()
    click.echo(health)
    if require_gpu and not health.gpu:
        raise InputError(
            "No usable GPU. Install the cuda12 or cuda13 extra on a machine that has one."
        )
    if not health.ok:
        raise SystemExit(1)
