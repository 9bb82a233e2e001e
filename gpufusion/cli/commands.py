"""The commands, their options and their help. No numerical library is imported until one runs."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import Any

import click

from gpufusion._choices import OTHER, PAIR, SCHEMES, SINGLE
from gpufusion._registry import FILL_MODELS, FUSION_MODELS, MODELS
from gpufusion._version import __version__
from gpufusion.cli import options
from gpufusion.cli.command import Command
from gpufusion.cli.sources import source_options

_DATES = "A comma list of dates, or a step such as 1D or 1MS."
# What a fusion most often has to be told.
_OF_SOURCES = ("transform", "covariate_transform", "response_var", "covariate_var", "lake_mask")


def _actions() -> ModuleType:
    return importlib.import_module("gpufusion.cli.actions")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def commands() -> None:
    """Fuse sparse, trusted lake data with dense, biased satellite data.

    Start with `gpufusion demo`. Each command's --help ends with an example.
    """


commands.command_class = Command


@commands.command(
    "fuse",
    example="samples.csv satellite.nc --transform log --covariate-transform log -o lake.nc",
    first=(*_OF_SOURCES, "at"),
)
@options.output("OUT.nc", "The result: maps, posterior, and all that predict needs.")
@options.model_options(FUSION_MODELS, "nsd")
@click.option("--at", metavar="DATES", help=f"{_DATES}  [default: every date in any source]")
@options.wavelengths("the response's bands")
@options.sampling_options(
    chains="4, or more on a GPU", warmup="from the problem's size", draws="until converged"
)
@click.option(
    "--checkpoint", type=Path, metavar="FILE",
    help="Save the chains here, and resume from it after a kill. Deleted on success.",
)  # fmt: skip
@click.option("--checkpoint-seconds", default=60.0, show_default=True, help="Between saves.")
@source_options(PAIR)
def fuse_command(**given: Any) -> None:
    """Fuse sources into gap-free maps with intervals.

    RESPONSE is the sparse, trusted source and each COVARIATE a dense one. Each is a long table
    (CSV, xlsx), a grid (NetCDF, Zarr, GeoTIFF), a folder or a quoted glob. The maps lie on the
    first COVARIATE. Give a --covariate option once for all of them, or once for each in turn.
    """
    _actions().run_fuse(**given)


@commands.command("predict", example="lake.nc --at 1MS --threshold 10 -o monthly.tif")
@click.argument("fit", metavar="FIT.nc")
@options.output("OUT.nc", "The predictions: NetCDF, or else .tif or .csv.")
@click.option("--at", metavar="DATES", help=f"{_DATES}  [default: the fit's dates]")
@click.option(
    "--points",
    metavar="POINTS.csv",
    help="lon and lat (or x and y), and optionally station.  [default: every pixel]",
)
@options.wavelengths("the fit's")
@options.threshold("Add p_above: the probability that the noise-free value exceeds X.")
@click.option(
    "--realisations", type=click.IntRange(1), metavar="N",
    help="Add N joint draws of the noise-free maps.",
)  # fmt: skip
@options.draw_seed
@options.backend
@options.progress
def predict_command(**given: Any) -> None:
    """Predict at other dates, places or wavelengths.

    Under the default model, dates may run up to a year past the last of the data.
    """
    _actions().run_predict(**given)


@commands.command("summarise", example="lake.nc --per jun-sep --threshold 10 -o summers.csv")
@click.argument("result", metavar="FIT.nc|DIR")
@options.output("OUT.csv", "A row for each region, period and statistic.")
@click.option(
    "--per", metavar="STEP",
    help="date, day, week, month, quarter or year; a step such as 10D; or a season such as jun-sep "
    "or 06-15:09-15.  [default: date, each of the fit's]",
)  # fmt: skip
@click.option(
    "--regions", metavar="FILE",
    help="Named outlines: GeoJSON, shapefile or GeoPackage.  [default: the whole lake]",
)  # fmt: skip
@click.option("--region-field", metavar="NAME", help="The field that names the regions.")
@click.option("--region-layer", metavar="NAME", help="Their layer, in a file with several.")
@options.threshold("Add share_above: the share of the area that exceeds X.")
@options.draw_seed
@options.backend
@options.progress
@options.cluster
def summarise_command(**given: Any) -> None:
    """Lake means, bloom area and the trend, with 95% intervals.

    FIT.nc is from fuse or fill. DIR is from batch, and gives one table of all its lakes. Means are
    of the noise-free values, by area and over every day of the period. The trend is in the input's
    units per year.
    """
    _actions().run_summarise(**given)


@commands.command(
    "cv",
    example="samples.csv satellite.nc --transform log --model nsd,frk -o scores.csv",
    first=("scheme", "folds", "nested", "model", *_OF_SOURCES, "var"),
)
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
@click.option(
    "--nested", is_flag=True,
    help="Also score the tuning itself, by repeating it inside each fold. That multiplies the time "
    "by about the number of folds.",
)  # fmt: skip
@options.sampling_options(chains="4", warmup="200", draws="300, or more if needed")
@options.cluster
@source_options(PAIR, or_single=True)
def cv_command(**given: Any) -> None:
    """Cross-validate and tune, beside simple baselines.

    Give a setting a comma list, such as --n-basis 8,16,32, to try every combination. With
    one source and no COVARIATE, it scores the models of fill.
    """
    _actions().run_cv(**given)


@commands.command(
    "fill",
    example="satellite.nc --transform log -o filled.nc",
    first=("transform", "var", "lake_mask", "at"),
)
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
def fill_command(**given: Any) -> None:
    """Fill one source's cloud gaps, and extract its patterns.

    SOURCE is a grid (NetCDF, Zarr, GeoTIFF), a table (CSV, xlsx), a folder or a quoted glob.
    """
    _actions().run_fill(**given)


@commands.command("batch", example="lakes.toml -o results")
@click.argument("manifest", metavar="LAKES.toml")
@options.output("DIR", "The folder for each lake's result, and summary.csv.")
@options.cluster
@options.backend
@options.progress
def batch_command(**given: Any) -> None:
    """Run many lakes on Dask. A rerun does only what is missing or changed.

    LAKES.toml has [defaults] and a [lakes.NAME] table for each lake. Their keys are the arguments
    and options of fuse or fill, as in response = "erie.csv" and n_basis = 25.
    """
    _actions().run_batch(**given)


@commands.command(
    "explore",
    example="samples.csv satellite.nc -o look.html",
    first=("transform", "other_transform", "var", "other_var", "lake_mask"),
)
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
def explore_command(**given: Any) -> None:
    """Look at one source, or compare two, before a fit.

    Each is a table (CSV, xlsx), a grid (NetCDF, Zarr, GeoTIFF), a folder or a quoted glob. Of
    two, SOURCE is the sparse, trusted one.
    """
    _actions().run_explore(**given)


@commands.command("report", example="lake.nc --threshold 10 -o lake.html")
@click.argument("result", metavar="RESULT.nc|DIR")
@options.output("PAGE.html", "The page: maps, series and checks.")
@options.wavelength
@options.threshold("Also map the probability of exceeding X, and show the area above it.")
@click.option(
    "--held-out/--no-held-out",
    default=True,
    help="Score the model at held-out stations. A sampled fit is fitted again for that.",
)
@click.option(
    "--lake-pages/--no-lake-pages",
    default=True,
    help="For a batch: also write each lake's page, in a folder beside the index.",
)
@options.progress
def report_command(**given: Any) -> None:
    """Show a result or a batch as a page that works offline.

    RESULT.nc is from fuse, fill or predict, and DIR from batch.
    """
    _actions().run_report(**given)


@commands.command("simulate", example="lake -o simulated")
@click.argument("design", metavar="DESIGN")
@options.output("DIR", "The folder for the response, the covariate and the truth.")
@options.seed
def simulate_command(**given: Any) -> None:
    """Simulate a lake with a known truth.

    DESIGN is lake (stations and a cloudy grid), reflectance (two grids), spectra (OLCI and
    MODIS), thesis-1 to thesis-9 (the scenarios of Zou 2025) or thesis-625 (its larger study).
    transect and transect-clean are the one source of Gong et al. 2021.
    """
    _actions().run_simulate(**given)


@commands.command("demo", example="-o demo")
@options.output(
    "DIR",
    "The folder for result.nc, report.html and maps.png.",
    default="gpufusion-demo",
    show_default=True,
)
@options.seed
@options.backend
@options.progress
def demo_command(**given: Any) -> None:
    """Simulate a lake, fuse it, and write a result and a page."""
    _actions().run_demo(**given)


@commands.command("doctor", example="--require-gpu")
@click.option("--require-gpu", is_flag=True, help="Fail if there is no GPU.")
def doctor_command(**given: Any) -> None:
    """Show versions and devices, and test any GPU against NumPy."""
    _actions().run_doctor(**given)
