"""A table of samples joined to a separate table of its stations."""

import logging
import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion._words import counted
from gpufusion.io.cells import as_text, folded, holds_numbers
from gpufusion.io.names import (
    bracketed,
    find_first,
    find_name,
    has_role,
    listing,
    normalise,
    rivals,
)
from gpufusion.io.options import ROLES, ReadOptions, option
from gpufusion.io.places import Places, read_places, with_coordinates
from gpufusion.io.stations import astray
from gpufusion.io.units import is_known

log = logging.getLogger(__name__)

# Numbers in these columns would match numbered stations by chance.
_NO_NAMES = "fid|objectid|oid|index|unnamed[0-9]*|.*(depth|elev|area|alt|year).*"
_CALENDAR = ("year", "month", "day", "doy")


def _keys(names: pd.Series | pd.Index) -> pd.Index:
    """Names as they are compared, which is without case, and with 7.0 for 7."""
    text = folded(pd.Series(np.asarray(names, dtype=object)))
    return pd.Index(text.str.replace(r"^(\d+)\.0$", r"\1", regex=True))


def _name_columns(table: pd.DataFrame, options: ReadOptions) -> list[Hashable]:
    """Those that could name stations: the user's choice, or else the usual spellings."""
    wanted = normalise(options.columns.get("station", ""))
    chosen = [name for name in table.columns if wanted and normalise(name) == wanted]
    return chosen or rivals(table.columns, "station")


def _without_units(table: pd.DataFrame) -> pd.DataFrame:
    """Headers such as ``WE2 (ug/L)`` as ``WE2``, with their units in ``attrs``."""
    bare = {k: re.split(r"\s*[(\[]", str(k))[0] for k in table.columns if is_known(bracketed(k))}
    if len(set(bare.values())) < len(bare):
        return table
    renamed = table.rename(columns=bare)
    units = {name: bracketed(header) for header, name in bare.items()}
    renamed.attrs = table.attrs | {"units": table.attrs.get("units", {}) | units}
    return renamed


def _long(table: pd.DataFrame, known: pd.Index, options: ReadOptions, label: str) -> pd.DataFrame:
    """A table with a column for each station, as one with a row for each observation."""
    stations = list(table.columns[_keys(table.columns).isin(known)])
    rest = table.columns.drop(stations)
    used = {normalise(name) for name in (*options.columns.values(), *options.where, *_CALENDAR)}
    unknown = [
        k for k in rest if not has_role(k) and normalise(k) not in used and holds_numbers(table[k])
    ]
    if unknown:
        warn(
            f"{label}: left out {counted(len(unknown), 'column[s] that [names|name]')} no station: "
            f"{listing(unknown)}."
        )
    name, kept = options.variable or "values", list(rest.drop(unknown))
    long = table.melt(kept, stations, "station", "\0", ignore_index=False).rename(
        columns={"\0": name}
    )
    units = table.attrs.get("units", {})
    long.attrs = table.attrs
    if any(units.get(station) for station in stations):
        long[f"{name} unit"] = long["station"].map(units)
    return long


def _row_places(names: np.ndarray, stations: pd.DataFrame, label: str, other: str) -> pd.DataFrame:
    """For each of the samples' station ``names``, its row of ``stations``, the table ``other``."""
    # Names that differ in case alone are matched, unless the stations' own differ in no more.
    exact = stations["station"].nunique() > _keys(stations["station"]).nunique()
    wanted, offered = (pd.Index(k) if exact else _keys(k) for k in (names, stations["station"]))
    rows = stations.set_axis(offered)[offered.isin(wanted)].dropna()
    if (twice := astray(rows)).any():
        raise InputError(
            f"{other}: {rows['station'][twice].iloc[0]!r} has two positions. Keep the right one."
        )
    joined = rows[~rows.index.duplicated()].reindex(wanted).reset_index(drop=True)
    if (lost := joined["station"].isna().to_numpy() & (names != "")).any():
        warn(
            f"{label}: {counted(lost.sum(), 'row[s] [is|are]')} of stations that {other} gives no "
            f"position ({listing(list(dict.fromkeys(names[lost])))}). Add them to it."
        )
    joined["station"] = joined["station"].fillna("").to_numpy(object)
    return joined


def _coordinate_options(stations: pd.DataFrame, options: ReadOptions) -> ReadOptions:
    """The options, naming only those columns that are coordinates in the table of stations."""
    present = {normalise(name) for name in stations.columns}
    columns = {
        role: name
        for role, name in options.columns.items()
        if ROLES[role] in ("lon", "lat", "x", "y") and normalise(name) in present
    }
    return replace(options, columns=columns)


def join_stations(
    table: pd.DataFrame, stations: pd.DataFrame, options: ReadOptions, labels: tuple[str, str]
) -> tuple[pd.DataFrame, Places]:
    """The table, with a row for each observation, and those rows' places."""
    label, other = labels
    locating = _coordinate_options(stations, options)
    stations = with_coordinates(stations, locating, other)
    free = [
        name
        for name in stations.columns
        if not has_role(name)
        and name not in locating.columns.values()
        and not find_first([name], _NO_NAMES)
    ]
    listed = [*_name_columns(stations, options), *free]

    def best(cells: pd.Series | pd.Index) -> tuple[int, Hashable]:
        """How many of these names one column of the stations holds, and which column."""
        wanted = _keys(cells).unique().drop("", errors="ignore")
        counts = [int(wanted.isin(_keys(stations[name])).sum()) for name in listed]
        return max(counts, default=0), listed[int(np.argmax(counts))] if listed else None

    columns = _name_columns(table, options)
    if "station" in options.columns and not best(table.columns)[0]:
        columns = [find_name(table.columns, options.columns["station"], "column", label)]
    if not columns:
        table = _without_units(table)
        count, key = best(table.columns)
        if count:
            table = _long(table, _keys(stations[key]), options, label)
            columns = ["station"]
    # With no usual spelling, a column that both tables have.
    columns = columns or [name for name in table.columns if name in free]
    matches = {name: best(table[name]) for name in columns}
    column = max(matches, key=lambda name: matches[name][0], default=None)
    if column is None or not matches[column][0]:
        raise InputError(
            f"{label}: none of its stations is named in {other}. Spell them alike in both, and "
            f"name their column with {option('columns')}."
        )
    count, key = matches[column]
    sampled = _keys(table[column]).unique()
    tied = [name for name in listed if sampled.isin(_keys(stations[name])).sum() == count]
    key = next((name for name in tied if normalise(name) == normalise(column)), key)
    if (
        key in free
        and normalise(key) != normalise(column)
        and len({tuple(_keys(stations[k])) for k in tied}) > 1
    ):
        raise InputError(
            f"{other}: several columns could name the stations ({listing(tied)}). Call the right "
            "one station."
        )
    log.info("%s: joined %s to %s in %s.", label, column, key, other)
    naming = replace(locating, columns={**locating.columns, "station": key})
    places = read_places(stations, naming, other)
    names = as_text(table[column]).to_numpy(object)
    joined = _row_places(names, places.rows, label, other)
    return table, places._replace(rows=joined, columns={"station": column})
