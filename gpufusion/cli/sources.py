"""Options for reading and preparing sources, and applying them."""

from dataclasses import fields
from typing import Any

import click
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.lake import read_lake
from gpufusion.io.options import DATE_ORDERS, DECIMALS, ReadOptions
from gpufusion.io.read import find_files, is_grid, read_source
from gpufusion.io.window import Window
from gpufusion.prepare.reduce import coarsen, time_means, trim_shore

ROLES = ("response", "covariate")


def _pairs(context: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, str]:
    pairs = [part.partition("=") for part in text.split(",")] if text else []
    if not all(name and value for name, _, value in pairs):
        raise click.BadParameter("Write it as NAME=VALUE, with commas between several.")
    return {name.strip(): value.strip() for name, _, value in pairs}


_PER_SOURCE: dict[str, dict[str, Any]] = {
    "var": {"help": "The variable, if there are several; or bands, such as 'Rw*'."},
    "columns": {
        "metavar": "ROLE=NAME,...",
        "callback": _pairs,
        "help": "Names of station, date, lon, lat, x, y or wavelength.",
    },
    "where": {
        "metavar": "NAME=VALUE,...",
        "callback": _pairs,
        "help": "Keep these rows, or this level of a grid.",
    },
    "min-quality": {"type": float, "help": "Keep values of at least this quality level."},
    "quality-variable": {"help": "The variable of quality levels."},
    "missing": {
        "type": float,
        "multiple": True,
        "help": "A number that means no value. May be repeated.",
    },
    "date-order": {"type": click.Choice(DATE_ORDERS), "help": "Of dates such as 01/02/2020."},
    "decimal": {"type": click.Choice(DECIMALS), "help": "The mark in numbers such as 1,234."},
    "encoding": {"help": "Of a text file, such as cp1250."},
    "sheet": {"help": "Of a workbook."},
    "crs": {"help": "The projection of x and y, such as EPSG:32632."},
}

OPTIONS = (
    *(click.argument(role) for role in ROLES),
    click.option(
        "--period", metavar="FIRST:LAST", help="Such as 2016-05-01:2019. Either may be left out."
    ),
    click.option("--bbox", metavar="W,S,E,N", help="Read only this box."),
    click.option("--wavelength-span", metavar="LOW:HIGH", help="Read only these bands, in nm."),
    click.option("--lake-mask", metavar="FILE", help="A gridded mask or a GeoJSON outline."),
    click.option("--lake-id", type=int, help="Which lake, where the mask holds several."),
    click.option("--trim-shore", type=int, metavar="N", help="Blank N pixels along the shore."),
    click.option(
        "--coarsen", type=int, metavar="N", help="Average the covariate over N x N pixels."
    ),
    click.option(
        "--time-means", metavar="STEP", help="Average both sources over periods, such as 1MS."
    ),
    *(
        click.option(f"--{role}-{name}", **settings)
        for role in ROLES
        for name, settings in _PER_SOURCE.items()
    ),
)


def _read_options(given: dict[str, Any], role: str, window: Window) -> ReadOptions:
    names = [
        field.name for field in fields(ReadOptions) if field.name not in ("variable", "window")
    ]
    return ReadOptions(
        given.pop(f"{role}_var"),
        window=window,
        **{name: given.pop(f"{role}_{name}") for name in names},
    )


def read_sources(given: dict[str, Any]) -> list[xr.DataArray]:
    """Read and prepare both sources, taking their options out of ``given``."""
    window = Window.parse(given.pop("period"), given.pop("bbox"), given.pop("wavelength_span"))
    options = {role: _read_options(given, role, window) for role in ROLES}
    paths = {role: given.pop(role) for role in ROLES}
    gridded = {role: is_grid(find_files(path)[0]) for role, path in paths.items()}
    shore, block, step = (given.pop(name) for name in ("trim_shore", "coarsen", "time_means"))
    if shore is not None and not any(gridded.values()):
        raise InputError("--trim-shore needs a grid, and both sources are tables. Leave it out.")
    lake = read_lake(given.pop("lake_mask"), given.pop("lake_id"), window)
    sources = []
    for role in ROLES:
        # Stations on a pier lie just outside any mask. The matching distance decides on them.
        own_lake = lake if gridded[role] or role == "covariate" else None
        source = read_source(paths[role], options[role], role, own_lake, given["progress"])
        if shore is not None and "location" not in source.dims:
            source = trim_shore(source, shore)
        if block is not None and role == "covariate":
            source = coarsen(source, block)
        sources.append(source if step is None else time_means(source, step))
    return sources
