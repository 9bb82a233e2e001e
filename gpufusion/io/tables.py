"""Tables to labelled (time, location) arrays."""

import logging
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion._words import counted
from gpufusion.io import measures
from gpufusion.io.bands import Bands, choose_bands, in_nanometres, within_span
from gpufusion.io.cells import decimal_mark, holds_numbers, parse_numbers
from gpufusion.io.dates import check_sampled
from gpufusion.io.fills import beyond
from gpufusion.io.join import join_stations
from gpufusion.io.names import choose_variable, coordinate_roles, has_role
from gpufusion.io.options import ROLES, ReadOptions, option
from gpufusion.io.places import (
    Places,
    name_by_place,
    read_places,
    required_axes,
    table_roles,
    with_coordinates,
)
from gpufusion.io.quality import describe_dropped, screens
from gpufusion.io.rows import row_dates, selected, take_units_row
from gpufusion.io.stations import astray, station_positions

log = logging.getLogger(__name__)


def _usable(
    table: pd.DataFrame, name: Hashable, alone: bool, options: ReadOptions, decimal: str, label: str
) -> measures.Measured:
    """A column's values, with NaN for those that are missing, fills or poor."""
    marks = [*options.missing, *table.attrs.get("missing", ())]
    measured = measures.measure(table, name, alone, marks, decimal, label)
    values = measured.values
    dropped = {}
    if options.valid_range is not None:
        dropped["[lies|lie] outside the valid range"] = beyond(
            values, *map(float, options.valid_range)
        )
    for screen in screens({column: {} for column in table.columns}, name, options, label):
        levels = parse_numbers(table[screen.variable], label, decimal)
        dropped[screen.reason] = ~screen.keeps(levels)
    for reason, rows in dropped.items():
        count = (rows & ~np.isnan(values)).sum()
        log.info("%s: %s.", label, describe_dropped(count, reason))
        values[rows] = np.nan
        if measured.qualifiers is not None:
            measured.qualifiers[rows & np.isin(measured.qualifiers, ["<", ">"])] = ""
    if measured.limits is not None and options.detection_limit is not None:
        measured.limits[(measured.qualifiers == "<") & np.isnan(measured.limits)] = (
            options.detection_limit
        )
    return measured


def _row_wavelengths(
    table: pd.DataFrame, name: Hashable | None, options: ReadOptions, label: str
) -> np.ndarray | None:
    if name is None or (table[name].nunique() <= 1 and options.window.span is None):
        return None
    separator = table.attrs.get("separator", ",")
    numbers = parse_numbers(
        table[name], label, decimal_mark([table[name]], options.decimal, separator, label)
    )
    if (blank := np.isnan(numbers)).any():
        raise InputError(
            f"{label}: {counted(blank.sum(), 'row[s] [has|have]')} no wavelength, first on line "
            f"{table.index[blank][0]}. Fill it in, or remove them."
        )
    return in_nanometres(numbers, str(table.attrs.get("units", {}).get(name, "")), label)[None]


def _means(values: np.ndarray, cell: np.ndarray, size: int, label: str) -> np.ndarray:
    # Summing in order of value makes the means independent of the order of the rows.
    order = np.argsort(values)
    count, total = np.bincount(cell, minlength=size), np.bincount(cell[order], values[order], size)
    if repeats := (count > 1).sum():
        log.info("%s: averaged repeated samples on %s.", label, counted(repeats, "station-day[s]"))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _warn_if_unlike(values: np.ndarray, cell: np.ndarray, lines: np.ndarray, label: str) -> None:
    """Results of one station and day that differ tenfold are seldom of one quantity."""
    repeats = pd.Series(values[values > 0]).groupby(cell[values > 0])
    if (unlike := (repeats.transform("max") > 10 * repeats.transform("min")).to_numpy()).any():
        warn(
            f"{label}: {counted(unlike.sum(), 'value[s] [is|are]')} averaged with others of the "
            "same station and day that differ tenfold, first on line "
            f"{lines[values > 0][unlike][0]}. If the rows hold several quantities or depths, keep "
            f"one with {option('where')}."
        )


def _qualifiers(
    columns: list[measures.Measured], cell: np.ndarray, kept: np.ndarray, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """``qualifier`` and ``detection_limit`` by cell. Of several rows, a bound's are kept."""
    if all(column.qualifiers is None for column in columns):
        return {}
    blank = np.full(kept.shape[1], "")
    codes = np.stack(
        [blank if column.qualifiers is None else column.qualifiers for column in columns]
    )[kept]
    limits = np.stack(
        [column.values * np.nan if column.limits is None else column.limits for column in columns]
    )[kept]
    ranked = pd.DataFrame({"bound": np.isin(codes, ["<", ">"]), "limit": limits, "code": codes})
    ranked = ranked.set_axis(cell[kept]).sort_values(list(ranked), na_position="first")
    last = ranked[~ranked.index.duplicated(keep="last")].reindex(range(math.prod(shape)))
    return {
        "qualifier": last["code"].fillna("").to_numpy(str).reshape(shape),
        "detection_limit": last["limit"].to_numpy(float).reshape(shape),
    }


def _value_columns(
    table: pd.DataFrame, roles: dict[str, Hashable], options: ReadOptions, label: str
) -> tuple[list[Hashable], Bands | None, bool]:
    """The columns to read, the bands that they are if any, and whether they stand alone."""
    # Beside lon and lat, a column called x or y may well be the values.
    spare = ("x", "y") if coordinate_roles(roles) == ("lon", "lat") else ()
    taken = [column for role, column in roles.items() if role not in spare]
    others = [column for column in table.columns if column not in taken]
    wanted = options.variable
    if named := choose_bands(others, options, label):
        return list(named.names.values()), named, False
    result = measures.result_column(others)
    if result is not None:
        name = result if wanted is None else choose_variable(others, wanted, label)
        return [name], None, name == result
    if wanted is not None:
        return [choose_variable(others, wanted, label)], None, True
    numeric = [column for column in others if not has_role(column) and holds_numbers(table[column])]
    return [choose_variable(numeric or others, None, label)], None, True


def _check_frame(table: pd.DataFrame, label: str) -> pd.DataFrame:
    if any(name is not None and has_role(name) for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{label}: the column {twice!r} appears twice. Rename one.")
    return table


def _own_places(places: Places, options: ReadOptions, label: str) -> Places:
    """A column such as Location may name the lake. Its rows are then named by their places."""
    if "station" in options.columns or astray(places.rows).mean() <= 0.5:
        return places
    warn(
        f"{label}: most rows lie far from others with the same {places.columns['station']}, so "
        "that column does not name stations, and each position is taken for one."
    )
    columns = {role: name for role, name in places.columns.items() if role != "station"}
    return places._replace(rows=name_by_place(places.rows.assign(station="")), columns=columns)


def _dated_and_placed(
    lines: pd.Index, dates: np.ndarray, station: np.ndarray, label: str
) -> np.ndarray:
    """Which rows have a date, and a ``station`` other than -1. The others are warned of."""
    usable = (station >= 0) & ~np.isnat(dates)
    if not usable.any():
        raise InputError(f"{label}: no row has both a date and coordinates. Fill them in.")
    if not usable.all():
        warn(
            f"{label}: left out {counted((~usable).sum(), 'row[s]')} with no date or no "
            f"coordinates, first on line {lines[~usable][0]}."
        )
    return usable


def _leading_axes(
    dates: np.ndarray,
    usable: np.ndarray,
    wavelengths: np.ndarray | None,
    columns: int,
    options: ReadOptions,
    label: str,
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The axes before ``location``, each value's flat index along them, and which are kept.

    The last two are (columns of values, rows), or broadcast to that.
    """
    days = np.unique(dates[usable])
    axes = {"time": days.astype("datetime64[ns]")}
    step = np.searchsorted(days, dates)
    kept = np.tile(usable, (columns, 1))
    if wavelengths is not None:
        bands = np.unique(wavelengths)
        bands = axes["wavelength"] = bands[within_span(bands, options.window.span, label)]
        step = step * len(bands) + np.searchsorted(bands, wavelengths)
        kept &= np.isin(wavelengths, bands)
    return axes, step, kept


def table_to_array(
    table: pd.DataFrame,
    options: ReadOptions,
    label: str,
    stations: tuple[pd.DataFrame, str] | None = None,
) -> xr.DataArray:
    """Pivot a row per observation. Values that share a station and a day are averaged.

    ``stations`` is a table of their coordinates, and its label.
    """
    table = take_units_row(_check_frame(table, label), options, label)
    table, chosen = selected(table, options, label)
    if (rows := measures.rows_of(table, options.variable, label)) is not None:
        log.info("%s: left out %s of other quantities.", label, counted((~rows).sum(), "row[s]"))
        table, options = table[rows], replace(options, variable=None)
    table = measures.samples_only(table, label)
    places = None
    if stations is not None:
        table, places = join_stations(table, stations[0], options, (label, stations[1]))
        remaining = {k: v for k, v in options.columns.items() if ROLES[k] in ("time", "wavelength")}
        options = replace(options, columns=remaining | {"station": places.columns["station"]})
    else:
        table = with_coordinates(table, options, label)
    roles = table_roles(table, options, label)
    axes = () if places else required_axes(table, roles, label)
    cells, dates = row_dates(table, roles.get("time"), options, label)
    names, named, alone = _value_columns(table, roles, options, label)
    quantity = measures.check_one_quantity(table, chosen, label) if alone else None
    columns = [table[column] for column in (*names, *(roles[axis] for axis in axes))]
    decimal = decimal_mark(columns, options.decimal, table.attrs.get("separator", ","), label)
    by_column = [_usable(table, name, alone, options, decimal, label) for name in names]
    places = places or _own_places(read_places(table, options, label, decimal), options, label)
    used = {"date": cells.name, **places.columns, "values": named.stem if named else names[0]}
    log.info("%s: the columns used are %s.", label, ", ".join(f"{k}={v}" for k, v in used.items()))

    positions = station_positions(places.rows, label)
    station = positions.index.get_indexer(places.rows["station"])
    usable = _dated_and_placed(table.index, dates, station, label)
    wanted = usable & options.window.holds_dates(dates)
    check_sampled(cells[wanted], dates[wanted], label)

    # These are (columns of values, rows), or broadcast to that.
    values = np.stack([measured.values for measured in by_column])
    wavelengths = (
        np.array(list(named.names))[:, None]
        if named
        else _row_wavelengths(table, roles.get("wavelength"), options, label)
    )
    for name, measured in zip(names, by_column, strict=True):
        measures.report_bounds(
            table[name], measured, options.uses_bounds and wavelengths is None, label
        )
    leading, step, kept = _leading_axes(dates, usable, wavelengths, len(values), options, label)
    cell = np.broadcast_to(step * len(positions) + station, kept.shape)
    seen = kept & ~np.isnan(values)
    if alone and measures.is_generic(names[0]) and quantity is None:
        _warn_if_unlike(values[seen], cell[seen], table.index.to_numpy()[seen[0]], label)
    dims, shape = (*leading, "location"), (*map(len, leading.values()), len(positions))
    coords: dict[str, Any] = {**leading, "location": positions.index.to_numpy(dtype=str)}
    coords |= places.coords(positions)
    coords |= {
        key: (dims, by_cell) for key, by_cell in _qualifiers(by_column, cell, kept, shape).items()
    }
    is_result = names[0] == measures.result_column(table.columns) and options.variable is None
    means = _means(values[seen], cell[seen], math.prod(shape), label).reshape(shape)
    if "qualifier" in coords and np.isin(coords["qualifier"][1], ["<", ">"]).any():
        coords[measures.AS_READ] = (dims, means.copy())
    return xr.DataArray(
        means,
        coords,
        dims,
        str(quantity if is_result and quantity else used["values"]),
        {"units": by_column[0].units} if by_column[0].units else {},
    )
