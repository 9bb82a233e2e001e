"""Where a table's rows are, and one position for each station."""

import logging
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion.io.cells import as_text, parse_numbers
from gpufusion.io.fills import is_fill
from gpufusion.io.names import coordinate_roles, find_roles
from gpufusion.io.options import ReadOptions, option

log = logging.getLogger(__name__)

# About a kilometre. A boat returns to a station closer than that; a typing error does not.
_DRIFT_DEGREES = 0.01


def find_columns(
    table: pd.DataFrame, options: ReadOptions, label: str
) -> tuple[dict[str, Hashable], tuple[str, str]]:
    """Each role's column, and the east and north roles."""
    roles = find_roles(table.columns, options.columns, label)
    axes = coordinate_roles(roles)
    if axes is None:
        raise InputError(
            f"{label}: found no coordinates among the columns "
            f"({', '.join(map(str, table.columns))[:200]}). Call them lon and lat, or x and y, or "
            f"name them with {option('columns')}."
        )
    return roles, axes


def read_places(
    table: pd.DataFrame, options: ReadOptions, decimal: str, label: str
) -> pd.DataFrame:
    """Each row's two coordinates and ``station``. A row with no name is named by its place."""
    roles, axes = find_columns(table, options, label)
    places = pd.DataFrame(
        {axis: parse_numbers(table[roles[axis]], label, decimal) for axis in axes}
    )
    places = places.where(np.isfinite(places))
    if axes[0] == "lon":
        places = places.mask(is_fill(places.to_numpy()))
    places["station"] = np.array(
        as_text(table[roles["station"]]) if "station" in roles else "", dtype=object
    )
    unnamed = places[(places["station"] == "") & places.notna().all(axis=1)]
    groups = unnamed.groupby(list(axes))
    labels = np.array([f"at {x:.12g} {y:.12g}" for x, y in groups.size().index], dtype=object)
    places.loc[unnamed.index, "station"] = labels[groups.ngroup().to_numpy()]
    return places


def _natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts WE2 before WE13."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def station_positions(places: pd.DataFrame, label: str) -> pd.DataFrame:
    """The median position of each station that has any, in natural order of their names."""
    named = places[places["station"] != ""].set_index("station")
    groups = named.dropna().groupby("station")
    # Of the two middle values, the one nearer the lake: their mean could be half a typing error.
    low, high = (groups.quantile(0.5, interpolation=side) for side in ("lower", "higher"))
    middle = named.median()
    positions = low.where((low - middle).abs() <= (high - middle).abs(), high)

    named = named[named.index.isin(positions.index)]
    drift = (
        _DRIFT_DEGREES
        if "lon" in named
        else 0.02 * np.ptp(positions.to_numpy(), axis=0).max(initial=0)
        if len(positions)
        else 0
    )
    blank = named.isna().any(axis=1)
    astray = ((named - positions.loc[named.index]).abs() > drift).any(axis=1) & ~blank
    if (blank | astray).any():
        warn(
            f"{label}: {blank.sum()} row(s) have no coordinates and {astray.sum()} lie far from "
            "their station's usual position "
            f"({', '.join(sorted(set(named.index[blank | astray]))[:8])}). "
            "Each takes its station's median position. Give distinct places distinct names."
        )
    elif (groups.nunique() > 1).any(axis=None):
        log.info("%s: positions vary a little, so each station takes its median.", label)
    return positions.loc[sorted(positions.index, key=_natural)]
