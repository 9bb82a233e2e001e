"""Long tables to labelled (time, location) arrays."""

import logging
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError, warn
from gpufusion.io.bands import choose_bands, in_nanometres, within_span
from gpufusion.io.cells import as_text, decimal_mark, holds_numbers, parse_numbers
from gpufusion.io.crs import crs_coordinate
from gpufusion.io.dates import parse_dates
from gpufusion.io.fills import is_fill
from gpufusion.io.names import choose_quality, choose_variable, find_name, has_role, normalise
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.stations import find_columns, read_places, station_positions

log = logging.getLogger(__name__)


def take_units_row(table: pd.DataFrame, options: ReadOptions, label: str) -> pd.DataFrame:
    """Move a row of units under the header, as ERDDAP writes one, into ``attrs``."""
    if table.empty:
        raise InputError(f"{label}: the table has a header but no rows. Add observations.")
    roles, axes = find_columns(table, options, label)
    cells = as_text(table.iloc[0][[roles[role] for role in ("time", *axes) if role in roles]])
    if cells.str.contains(r"\d").any() or (cells.tail(2).str.lower().isin(["", "na"])).all():
        return table
    rest = table.iloc[1:]
    rest.attrs = table.attrs | {"units": table.iloc[0].to_dict()}
    return rest


def _selected(table: pd.DataFrame, options: ReadOptions, label: str) -> pd.DataFrame:
    for name, wanted in options.where.items():
        text = as_text(table[find_name(table.columns, name, "column", label)])
        numbers = pd.to_numeric(pd.concat([text, pd.Series([str(wanted)])]), "coerce").to_numpy(
            float, na_value=np.nan
        )
        kept = (text.str.lower() == str(wanted).lower()).to_numpy(bool) | (
            numbers[:-1] == numbers[-1]
        )
        if not kept.any():
            raise InputError(
                f"{label}: no row has {name} = {wanted!r}. It holds: "
                f"{', '.join(text.unique()[:10])}."
            )
        log.info("%s: left out %d row(s) whose %s is not %s.", label, (~kept).sum(), name, wanted)
        table = table[kept]
    return table


def _date_column(table: pd.DataFrame, roles: dict[str, Hashable], label: str) -> pd.Series:
    plain = {normalise(name): name for name in table.columns}
    if {"year", "month", "day"} <= plain.keys() and normalise(roles.get("time", "time")) == "time":
        year, month, day = (
            as_text(table[plain[part]]).str.removesuffix(".0") for part in ("year", "month", "day")
        )
        return (year + "-" + month + "-" + day).replace("--", "").rename("year, month, day")
    if "time" not in roles:
        raise InputError(
            f"{label}: found no dates. Call their column date, or name it with {option('columns')}."
        )
    return table[roles["time"]]


def _usable_values(
    table: pd.DataFrame, name: Hashable, options: ReadOptions, decimal: str, label: str
) -> np.ndarray:
    values = parse_numbers(table[name], label, decimal)
    if blank := np.isnan(values).sum():
        log.info("%s: %d row(s) have no value.", label, blank)
    fills = is_fill(values, [*options.missing, *table.attrs.get("missing", ())])
    if fills.any():
        log.info(
            "%s: %d fill value(s), such as %g, count as missing.",
            label,
            fills.sum(),
            values[fills][0],
        )
        values[fills] = np.nan
    if options.min_quality is not None:
        quality = table[choose_quality(table.columns, options.quality_variable, label)]
        poor = ~np.isnan(values) & ~(parse_numbers(quality, label, decimal) >= options.min_quality)
        log.info(
            "%s: left out %d value(s) of quality below %g.", label, poor.sum(), options.min_quality
        )
        values[poor] = np.nan
    return values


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
            f"{label}: {blank.sum()} row(s) have no wavelength, first on line "
            f"{table.index[blank][0]}. Fill it in, or remove them."
        )
    return in_nanometres(numbers, str(table.attrs.get("units", {}).get(name, "")), label)[None]


def _means(values: np.ndarray, cell: np.ndarray, size: int, label: str) -> np.ndarray:
    # Summing in order of value makes the means independent of the order of the rows.
    order = np.argsort(values)
    count, total = np.bincount(cell, minlength=size), np.bincount(cell[order], values[order], size)
    if repeats := (count > 1).sum():
        log.info("%s: averaged repeated samples on %d station-day(s).", label, repeats)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def table_to_array(table: pd.DataFrame, options: ReadOptions, label: str) -> xr.DataArray:
    """Pivot a row per observation. Values that share a station and a day are averaged."""
    if any(name is not None and has_role(name) for name in table.index.names):
        table = table.reset_index()
    table = _selected(take_units_row(table, options, label), options, label)
    roles, axes = find_columns(table, options, label)
    dates = parse_dates(_date_column(table, roles, label), label, options.date_order)
    # Beside lon and lat, a column called x or y may well be the values.
    taken = [column for role, column in roles.items() if role in axes or role not in ("x", "y")]
    others = [column for column in table.columns if column not in taken]
    numeric = (
        []
        if options.variable
        else [c for c in others if not has_role(c) and holds_numbers(table[c])]
    )
    named = choose_bands(others, options.variable, label)
    name = named.stem if named else choose_variable(numeric or others, options.variable, label)
    names = list(named.names.values()) if named else [name]
    columns = [table[column] for column in (*names, *(roles[axis] for axis in axes))]
    decimal = decimal_mark(columns, options.decimal, table.attrs.get("separator", ","), label)
    # Both are (columns of values, rows), or broadcast to that.
    values = np.stack([_usable_values(table, column, options, decimal, label) for column in names])
    wavelengths = (
        np.array(list(named.names))[:, None]
        if named
        else _row_wavelengths(table, roles.get("wavelength"), options, label)
    )

    places = read_places(table, options, decimal, label)
    positions = station_positions(places, label)
    station = positions.index.get_indexer(places["station"])
    usable = (station >= 0) & ~np.isnat(dates)
    if not usable.any():
        raise InputError(f"{label}: no row has both a date and coordinates. Fill them in.")
    if not usable.all():
        warn(
            f"{label}: left out {(~usable).sum()} row(s) with no date or no coordinates, first "
            f"on line {table.index[~usable][0]}."
        )
    days, seen = np.unique(dates[usable]), usable & ~np.isnan(values)
    step, leading = np.searchsorted(days, dates), {"time": days.astype("datetime64[ns]")}
    if wavelengths is not None:
        bands = np.unique(wavelengths)
        bands = leading["wavelength"] = bands[within_span(bands, options.window.span, label)]
        step = step * len(bands) + np.searchsorted(bands, wavelengths)
        seen &= np.isin(wavelengths, bands)
    cell = np.broadcast_to(step * len(positions) + station, seen.shape)[seen]
    shape = (*map(len, leading.values()), len(positions))
    units = str(table.attrs.get("units", {}).get(names[0], "")).strip("[]()")
    array = xr.DataArray(
        _means(values[seen], cell, math.prod(shape), label).reshape(shape),
        dims=(*leading, "location"),
        coords={
            **leading,
            "location": positions.index.to_numpy(dtype=str),
            **{axis: ("location", positions[axis].to_numpy()) for axis in axes},
        },
        name=str(name),
        attrs={"units": units} if units else {},
    )
    return (
        array.assign_coords(crs=crs_coordinate(options.crs, label))
        if options.crs and axes[0] == "x"
        else array
    )
