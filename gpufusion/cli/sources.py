"""Options for reading and preparing sources. A `Recipe` applies them."""

from typing import Any

import click

from gpufusion._choices import COMMON, DATE_ORDERS, DECIMALS, OTHER, PAIR, SINGLE
from gpufusion._errors import InputError
from gpufusion.cli.options import Decorator, combined

_PER_SOURCE: dict[str, dict[str, Any]] = {
    "var": {"help": "The variable, if there are several; or bands, such as 'Rw*'."},
    "columns": {
        "metavar": "ROLE=NAME,...",
        "help": "Names of station, date, lon, lat, x, y or wavelength.",
    },
    "where": {
        "metavar": "NAME=VALUE,...",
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

_COMMON = (
    click.option(
        "--period", metavar="FIRST:LAST", help="Such as 2016-05-01:2019. Either may be left out."
    ),
    click.option("--bbox", metavar="W,S,E,N", help="Read only this box."),
    click.option("--wavelength-span", metavar="LOW:HIGH", help="Read only these bands, in nm."),
    click.option("--lake-mask", metavar="FILE", help="A gridded mask or a GeoJSON outline."),
    click.option("--lake-id", type=int, help="Which lake, where the mask holds several."),
    click.option("--trim-shore", type=int, metavar="N", help="Blank N pixels along the shore."),
    click.option(
        "--coarsen", type=int, metavar="N", help="Average the dense source over N x N pixels."
    ),
    click.option("--time-means", metavar="STEP", help="Average over periods, such as 1MS."),
)


def source_options(roles: tuple[str, ...], or_single: bool = False) -> Decorator:
    """An argument for each role, and the options for reading them.

    With ``or_single`` the second may be left out, and `choose_roles` sorts out what was given.
    """
    prefixes = ["" if role in SINGLE else f"{role}-" for role in roles] + [""] * or_single
    return combined(
        *(
            click.argument(role, required=not (k and (or_single or role == OTHER)))
            for k, role in enumerate(roles)
        ),
        *_COMMON,
        *(
            click.option(f"--{prefix}{name}", **settings)
            for prefix in prefixes
            for name, settings in _PER_SOURCE.items()
        ),
    )


def as_given(given: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The options of SOURCE and of OTHER, and those of both, for writing another command."""
    names = [name.replace("-", "_") for name in _PER_SOURCE]
    own = [{name: given[prefix + name] for name in names} for prefix in ("", f"{OTHER}_")]
    return own, {name: given[name] for name in COMMON}


def choose_roles(given: dict[str, Any]) -> tuple[str, ...]:
    """Whether one source or two were given. Only the settings for those stay in ``given``."""
    single = given["covariate"] is None
    for prefix in ("response_", "covariate_") if single else ("",):
        for key in (prefix + name.replace("-", "_") for name in _PER_SOURCE):
            if given.pop(key) not in (None, ()):
                other = key.removeprefix(prefix) if single else f"response_{key}"
                flags = (f"--{name.replace('_', '-')}" for name in (key, other))
                raise InputError(
                    "With {} source(s), {} does not apply. Use {}.".format(2 - single, *flags)
                )
    if single:
        given["source"], _ = given.pop("response"), given.pop("covariate")
    return SINGLE if single else PAIR
