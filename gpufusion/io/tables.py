"""Long tables to labelled (time, location) arrays."""

import logging
import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import DataWarning, InputError
from gpufusion.io.cells import as_text, holds_numbers, parse_dates, parse_numbers
from gpufusion.io.names import choose_variable, coordinate_roles, find_roles, has_role

log = logging.getLogger(__name__)


def _natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts WE2 before WE13."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def _columns(table: pd.DataFrame, label: str) -> tuple[dict[str, Hashable], tuple[str, str]]:
    roles = find_roles(table.columns)
    axes = coordinate_roles(roles)
    if axes is None:
        raise InputError(
            f"{label}: found no coordinates among the columns "
            f"({', '.join(map(str, table.columns))[:200]}). Name them lon and lat, or x and y."
        )
    return roles, axes


def read_places(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """Each row's ``station`` and two coordinates. A row with no name is named by its place."""
    roles, axes = _columns(table, label)
    separator = table.attrs.get("separator", ",")
    places = pd.DataFrame({a: parse_numbers(table[roles[a]], label, separator) for a in axes})
    places = places.where(np.isfinite(places))
    names = as_text(table[roles["station"]]) if "station" in roles else ""
    places["station"] = np.array(names, dtype=object)
    unnamed = places[(places["station"] == "") & places.notna().all(axis=1)]
    groups = unnamed.groupby(list(axes))
    labels = np.array([f"at {x:.12g} {y:.12g}" for x, y in groups.size().index], dtype=object)
    places.loc[unnamed.index, "station"] = labels[groups.ngroup().to_numpy()]
    return places


def _station_positions(places: pd.DataFrame, label: str) -> pd.DataFrame:
    """One position per station that has any, in natural order of their names."""
    groups = places[places["station"] != ""].dropna().groupby("station")
    moved = (groups.nunique() > 1).any(axis=1)
    if moved.any():
        warnings.warn(
            f"{label}: {moved.sum()} station(s) have more than one position, first "
            f"{moved.idxmax()!r}; each is placed at its median. Give distinct places distinct "
            "names.",
            DataWarning,
            stacklevel=3,
        )
    positions = groups.median()
    return positions.loc[sorted(positions.index, key=_natural)]


def table_to_array(table: pd.DataFrame, variable: str | None, label: str) -> xr.DataArray:
    """Pivot a row per observation. Values that share a station and a day are averaged."""
    if any(name is not None and has_role(name) for name in table.index.names):
        table = table.reset_index()
    roles, axes = _columns(table, label)
    if "time" not in roles:
        raise InputError(f"{label}: found no dates. Name their column date or time.")
    if table.empty:
        raise InputError(f"{label}: the table has a header but no rows. Add observations.")
    if "wavelength" in roles and table[roles["wavelength"]].nunique() > 1:
        raise InputError(f"{label}: the table holds several wavelengths. Keep the rows of one.")
    others = [column for column in table.columns if not has_role(column)]
    numeric = [column for column in others if holds_numbers(table[column])]
    name = choose_variable(others if variable else numeric or others, variable, label)
    values = parse_numbers(table[name], label, table.attrs.get("separator", ","))
    dates = parse_dates(table[roles["time"]], label)
    places = read_places(table, label)
    positions = _station_positions(places, label)
    station = positions.index.get_indexer(places["station"])
    usable = (station >= 0) & ~np.isnat(dates)
    if not usable.any():
        raise InputError(f"{label}: no row has both a date and coordinates. Fill them in.")
    if not usable.all():
        warnings.warn(
            f"{label}: left out {(~usable).sum()} row(s) with no date or no coordinates, first "
            f"on line {table.index[~usable][0]}.",
            DataWarning,
            stacklevel=2,
        )
    seen = usable & ~np.isnan(values)
    if blank := (usable & ~seen).sum():
        log.info("%s: %d row(s) have no value.", label, blank)

    days = np.unique(dates[usable])
    cell = np.searchsorted(days, dates[seen]) * len(positions) + station[seen]
    # Summing in order of value makes the means independent of the order of the rows.
    order = np.argsort(values[seen])
    count = np.bincount(cell, minlength=len(days) * len(positions))
    total = np.bincount(cell[order], values[seen][order], len(count))
    if repeats := (count > 1).sum():
        log.info("%s: averaged repeated samples on %d station-day(s).", label, repeats)
    return xr.DataArray(
        np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(len(days), -1),
        dims=("time", "location"),
        coords={
            "time": days.astype("datetime64[ns]"),
            "location": positions.index.to_numpy(dtype=str),
            **{axis: ("location", positions[axis].to_numpy()) for axis in axes},
        },
        name=str(name),
    )
