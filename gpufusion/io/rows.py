"""A table's rows before they are pivoted: its units, the rows that are wanted, and their dates."""

import logging
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.io.cells import as_text, equals_any
from gpufusion.io.dates import parse_dates
from gpufusion.io.names import coordinate_roles, find_first, find_name, find_roles, normalise
from gpufusion.io.options import ReadOptions, option
from gpufusion.io.stamps import stamp_in

log = logging.getLogger(__name__)


def take_units_row(table: pd.DataFrame, options: ReadOptions, label: str) -> pd.DataFrame:
    """Move a row of units under the header, as ERDDAP writes one, into ``attrs``."""
    if table.empty:
        raise InputError(f"{label}: the table has a header but no rows. Add observations.")
    present = {normalise(name) for name in table.columns}
    named = {role: name for role, name in options.columns.items() if normalise(name) in present}
    roles, first = find_roles(table.columns, named, label), as_text(table.iloc[0])
    axes = [roles[role] for role in coordinate_roles(roles) or ()]
    dated = [roles["time"]] if "time" in roles else []
    if axes:
        numbers = first[dated + axes].str.contains(r"\d").any()
        is_units = not numbers and not first[axes].str.lower().isin(["", "na"]).all()
    else:
        numbers = first[dated].str.contains(r"\d").any() or first.str.match(r"[-<>\d.]+$").any()
        is_units = bool(dated) and not numbers
    if not is_units:
        return table
    rest = table.iloc[1:]
    rest.attrs = table.attrs | {"units": table.iloc[0].to_dict()}
    return rest


def stacked(tables: Sequence[pd.DataFrame], files: Sequence[Path]) -> pd.DataFrame:
    """Several files' rows. Each keeps its file's name, and its units where the files differ."""
    if len(tables) == 1:
        return tables[0]
    parts, units = [], [table.attrs.get("units", {}) for table in tables]
    differing = [
        k for k in tables[0].columns if len({file_units.get(k, "") for file_units in units}) > 1
    ]
    for file, table, file_units in zip(files, tables, units, strict=True):
        if set(table.columns) != set(tables[0].columns):
            raise InputError(f"{file}: its columns differ from those of {files[0]}. Match them.")
        part = table.assign(**{f"{name} unit": file_units.get(name, "") for name in differing})
        parts.append(part.set_axis([f"{line} of {file.name}" for line in table.index]))
    joined = pd.concat(parts)
    missing = [mark for table in tables for mark in table.attrs.get("missing", ())]
    joined.attrs = tables[0].attrs | {"missing": missing}
    return joined


def selected(
    table: pd.DataFrame, options: ReadOptions, label: str
) -> tuple[pd.DataFrame, list[Hashable]]:
    """The rows that ``where`` keeps, and the columns that it names."""
    columns = []
    for name, wanted in options.where.items():
        column = find_name(table.columns, name, "column", label)
        columns.append(column)
        for value in wanted:
            if not equals_any(table[column], [value]).any():
                raise InputError(
                    f"{label}: no row has {name} = {value!r}. It holds: "
                    f"{', '.join(as_text(table[column]).unique()[:10])}."
                )
        kept, shown = equals_any(table[column], wanted), " or ".join(map(str, wanted))
        log.info(
            "%s: left out %s whose %s is not %s.",
            label,
            counted((~kept).sum(), "row[s]"),
            name,
            shown,
        )
        table = table[kept]
    return table, columns


def _from_parts(table: pd.DataFrame) -> pd.Series | None:
    """Dates that are spread over columns: year with month and perhaps day, or with day of year."""
    year, month, day, of_year = (
        find_first(table.columns, pattern)
        for pattern in (
            "year|yyyy|yr",
            "month|mon",
            "day|dd",
            "doy|sdy|dayofyear|yday|julianday|jd",
        )
    )
    names = [year, month, day] if month and day else [year, of_year] if of_year else [year, month]
    # A month alone will not do beside a column that may well hold the day.
    finer = not (day or of_year) and find_first(table.columns, ".*(date|datum|day|julian).*|.*dt")
    if None in names or finer:
        return None
    parts = [as_text(table[name]).str.removesuffix(".0") for name in names]
    if len(names) == 2:
        parts[1] = parts[1].str.zfill(3 if of_year else 2).where(parts[1].str.isdecimal(), parts[1])
    joined = parts[0].str.cat(parts[1:], sep="-").str.replace(r"^-+$", "", regex=True)
    return joined.rename(", ".join(map(str, names)))


def row_dates(
    table: pd.DataFrame, name: Hashable | None, options: ReadOptions, label: str
) -> tuple[pd.Series, np.ndarray]:
    """The cells that date the rows, and the dates (rows,). ``name`` is the likeliest column."""
    cells = None if name is None else table[name]
    if not {"date", "time"} & options.columns.keys() and normalise(name or "time") == "time":
        parts = _from_parts(table)
        # Beside a year and a month alone, "time" may well be the whole date.
        whole = cells is not None and as_text(cells).str.contains(r"\d{4}|\d[-/]\d").any()
        if parts is not None and (not whole or str(parts.name).count(",") == 2):
            cells = parts
    if cells is None and "system:index" in table:
        # Earth Engine names a row after its image.
        index = as_text(table["system:index"])
        stamps = {image: stamp_in(image, label, months=False) for image in index.unique()}
        if all(stamps.values()):
            cells = index.map({k: f"{stamp.date:%Y-%m-%d}" for k, stamp in stamps.items() if stamp})
    if cells is None:
        raise InputError(
            f"{label}: found no dates. Call their column date, or name it with {option('columns')}."
        )
    return cells, parse_dates(cells, label, options.date_order)
