"""What a table's rows measure: their quantity, their unit, and whether they are only a bound.

Portals write every quantity in one column of results, and describe each row in other columns. The
patterns here are their names without punctuation: the Water Quality Portal's old and new ones,
the UK Environment Agency's, and those that people choose.
"""

import logging
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.cells import (
    ABOVE,
    BELOW,
    BOUNDED,
    MISSING,
    as_text,
    equals_any,
    first_cell,
    folded,
    holds_numbers,
    parse_numbers,
)
from gpufusion.io.fills import is_fill
from gpufusion.io.names import bracketed, find_all, find_first, has_role, squash
from gpufusion.io.options import option
from gpufusion.io.units import is_known, parse_unit

log = logging.getLogger(__name__)

_RESULT = ("resultmeasurevalue|resultmeasure", "result|resultva|resultvalue", "value")
_SUFFIX = "(name|description|desc|label|shortname|longname|id|type)?"
_QUANTITY = (
    "characteristicname|resultcharacteristic|determinand(pref)?label",
    f"(parameter|param|analyte|characteristic|determinand|constituent){_SUFFIX}",
)
# These name the quantity only beside a column whose own name does not, such as "value".
_PERHAPS_QUANTITY = f"(variable|analysis|test|indicator|measurement){_SUFFIX}"
# Rows of one quantity that differ in any of these still measure different things.
_VARIANT = (
    "(parameter|param|parm)(code|cd)|determinandnotation",
    "resultsamplefraction(text)?|(result)?methodspeciation(name)?|methodspecificationname",
    "activitymedia(name)?|(sample)?sampled?materialtype(label)?",
)
_UNIT = (
    "resultmeasuremeasureunitcode|resultmeasureunit|determinandunitlabel",
    "(result|value|measure(ment)?)?units?(code|name|ofmeasure(ment)?)?|uom",
)
_QUALIFIER = (
    "(result)?resultdetectioncondition(text)?|resultqualifiernotation",
    "(result)?(measure)?qualifier(code)?|remark(code|cd)?|operator|sign",
)
# These qualify one column, whose name they carry, as in chl_flag.
_QUALIFIER_AFFIX = "qualifier|qual|remark|rmk|flag|operator"
_LIMIT = (
    "detectionquantitationlimitmeasuremeasurevalue|detectionlimitmeasurea",
    "(method)?(detection|reporting)limit|lod|mdl",
)
_LIMIT_UNIT = "detectionquantitationlimitmeasuremeasureunitcode|detectionlimitmeasureunita"
# Rows that are no sample of the lake, by what these columns say.
_NO_SAMPLE = {
    "activitytypecode": "blank|spike|reference|calibration|control sample|positive|negative",
    "resultstatusidentifier|resultmeasurestatusidentifier": "rejected",
}
# The coordinates in which an array holds a table's bounds.
BOUNDS = ("qualifier", "detection_limit")
# Arithmetic and masks change an array's values but not its coordinates. A copy of them shows that.
AS_READ = "as_read"
ALL_BOUNDS = (*BOUNDS, AS_READ)


class Measured(NamedTuple):
    values: np.ndarray  # (rows,), NaN where there is none, or only a bound
    units: str
    qualifiers: np.ndarray | None = None  # (rows,): "<" or ">" for a bound, or the table's own
    limits: np.ndarray | None = None  # (rows,), in ``units``


def _filled(column: pd.Series) -> pd.Series:
    text = as_text(column)
    return text.mask(text.str.lower().isin(MISSING), "")


def is_generic(name: Hashable) -> bool:
    """Whether a column's name leaves it to other columns to say what it holds."""
    return find_first([name], *_RESULT) is not None


def _quantities(names: Sequence[Hashable]) -> list[Hashable]:
    """The columns that say which quantity each row measures."""
    if any(map(is_generic, names)):
        return find_all(names, *_QUANTITY, _PERHAPS_QUANTITY)
    return find_all(names, *_QUANTITY)


def result_column(names: Sequence[Hashable]) -> Hashable | None:
    """The one column of results, in a table that describes them row by row."""
    described = _quantities(names) or find_all(names, _UNIT[0], _QUALIFIER[0])
    return find_first(names, *_RESULT) if described else None


def rows_of(table: pd.DataFrame, wanted: str | None, label: str) -> np.ndarray | None:
    """The rows of a quantity that is asked for as if it were a column."""
    quantities = _quantities(table.columns)
    if not (wanted and quantities and result_column(table.columns)):
        return None
    if find_first(table.columns, re.escape(squash(wanted))):
        return None
    for column in quantities:
        if (rows := equals_any(table[column], [wanted])).any():
            return rows
    if re.search(r"[*?\[]", wanted):
        return None
    raise InputError(
        f"{label}: there is no variable {wanted!r}. Choose a column, or one of "
        f"{_tally(as_text(table[quantities[0]]))} in {quantities[0]}."
    )


def samples_only(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """Without a portal's blanks, spikes and rejected results."""
    for pattern, words in _NO_SAMPLE.items():
        for name in find_all(table.columns, pattern):
            if (other := as_text(table[name]).str.contains(words, case=False)).any():
                kinds = ", ".join(table[name][other].unique())
                log.info(
                    "%s: left out %s whose %s is %s.",
                    label,
                    counted(other.sum(), "row[s]"),
                    name,
                    kinds,
                )
                table = table[~other.to_numpy(bool)]
                if table.empty:
                    raise InputError(
                        f"{label}: no sample is left, as {name} is {kinds}. Choose other rows."
                    )
    return table


def _tally(text: pd.Series) -> str:
    counts = text.value_counts()
    listed = ", ".join(f"{value!r} ({count})" for value, count in counts.head(12).items())
    return listed + (", ..." if len(counts) > 12 else "")


def check_one_quantity(table: pd.DataFrame, chosen: Sequence[Hashable], label: str) -> str | None:
    """Refuse rows of several quantities, unless the user has ``chosen`` them. Returns its name."""
    quantities, name = _quantities(table.columns), None
    pooled = any(table[quantity].nunique() > 1 for quantity in quantities if quantity in chosen)
    for column in (*quantities, *find_all(table.columns, *_VARIANT)):
        text = _filled(table[column])
        text = text[text != ""]
        if folded(text).nunique() > 1 and column not in chosen and not pooled:
            by_name = f" Or name one with {option('var')}." if column in quantities else ""
            raise InputError(
                f"{label}: its rows measure different things. {column} holds {_tally(text)}. "
                f"Keep one with {option('where')}, as in '{column}={text.mode().iloc[0]}'. Give "
                f"the name twice to pool two.{by_name}"
            )
        if name is None and column in quantities and len(text):
            name = str(text.mode().iloc[0])
    return name


def _companion(
    table: pd.DataFrame, name: Hashable, affix: str, shared: Sequence[str]
) -> list[Hashable]:
    """The columns that describe column ``name``: those named after it, or else the table's.

    The table's own describe its results, its only numbers, or the numbers that they follow.
    """
    stem, others = re.escape(squash(name)), table.columns.drop(name)
    if named := find_all(others, f"{stem}({affix})|({affix}){stem}"):
        return named
    general = find_all(others, *shared)
    if not general or is_generic(name):
        return general
    apart, columns = find_all(others, *_UNIT, *_QUALIFIER, *_LIMIT), list(table.columns)
    numbers = [
        k
        for k in columns
        if k == name or not (k in apart or has_role(k) or not holds_numbers(table[k]))
    ]
    before = {k: [n for n in numbers if columns.index(n) < columns.index(k)] for k in general}
    return [k for k in general if numbers == [name] or before[k][-1:] == [name]]


def _converted(values: np.ndarray, units: pd.Series, target: str, label: str) -> np.ndarray:
    """Values (rows,) in ``target``. Those that state no unit are taken to be in it."""
    present = ~np.isnan(values)
    for unit in set(units[present]) - {target, ""}:
        rows = (units == unit).to_numpy(bool)
        if (change := parse_unit(unit).to(parse_unit(target))) is None:
            raise InputError(
                f"{label}: {units.name} holds units that cannot be converted into one another: "
                f"{_tally(units[present])}, as {first_cell(units, rows & present)}. Keep one "
                f"with {option('where')}, as in '{units.name}={target}'."
            )
        if not np.allclose(change, (1, 0)):
            log.info(
                "%s: converted %s from %s to %s.",
                label,
                counted((rows & present).sum(), "value[s]"),
                unit,
                target,
            )
            values = np.where(rows, values * change[0] + change[1], values)
    return values


def _row_units(table: pd.DataFrame, name: Hashable, shared: bool) -> pd.Series | None:
    for column in _companion(table, name, "units?", _UNIT if shared else ()):
        units = _filled(table[column])
        # A plain "unit" may be a management unit.
        sure = squash(column) not in ("unit", "units") or result_column(table.columns) is not None
        if sure or any(map(is_known, units.unique())):
            return units
    return None


def _sides(text: pd.Series) -> np.ndarray:
    below, above = (
        text.str.fullmatch(words, case=False).to_numpy(bool) for words in (BELOW, ABOVE)
    )
    return np.where(below, "<", np.where(above, ">", ""))


def report_bounds(column: pd.Series, measured: Measured, used: bool, label: str) -> None:
    """Count the bounds, and warn of those that will not be ``used``."""
    if measured.qualifiers is None or measured.limits is None:
        return

    def subject(rows: np.ndarray, word: str) -> str:
        cells, are = counted(rows.sum(), "cell[s]"), agreeing(rows.sum(), "[is|are]")
        return f"{cells} in column {column.name!r} {are} {word} a detection limit"

    for side, word, bias in (("<", "below", "upward"), (">", "above", "downward")):
        bounds, stated = measured.qualifiers == side, ~np.isnan(measured.limits)
        if (rows := bounds & stated).any():
            limits = ", ".join(f"{limit:g}" for limit in np.unique(measured.limits[rows])[:5])
            text = f"{label}: {subject(rows, word)} ({limits}), first {first_cell(column, rows)}."
            if used:
                kept = agreeing(rows.sum(), "[It is kept as a bound|They are kept as bounds]")
                log.info("%s %s.", text, kept)
            else:
                warn(
                    f"{text} The default fusion model uses such bounds in a response of one "
                    f"variable. Anywhere else they count as missing, which biases results {bias}."
                )
        if (rows := bounds & ~stated).any():
            remedy = f"Write it in the cell, as in {side}2"
            if side == "<":
                remedy += f", or give it with {option('detection_limit')}"
            warn(
                f"{label}: {subject(rows, word)} that is not stated, and "
                f"{agreeing(rows.sum(), '[counts|count]')} as missing, first "
                f"{first_cell(column, rows)}. That biases the maps {bias}. {remedy}."
            )


def _numbers_and_sides(
    column: pd.Series, decimal: str, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number (rows,), and "<" or ">" where the cell says that it is only a bound."""
    sides = np.full(len(column), "")
    if not pd.api.types.is_numeric_dtype(column):
        text = as_text(column)
        sides = _sides(text) if text.str.contains(r"[^\d.,eE+-]").any() else sides
        bound = text.str.extract(BOUNDED)[1] if (sides != "").any() else text
        column = text.where(sides == "", bound.where(bound.str.contains(r"^[-\d.,]", na=False), ""))
    values = parse_numbers(column, label, decimal)
    return values, sides


def _without_fills(values: np.ndarray, marks: Sequence[float], label: str) -> np.ndarray:
    if (fills := is_fill(values, marks)).any():
        subject = counted(fills.sum(), "fill value[s] [counts|count]")
        log.info("%s: %s as missing, such as %g.", label, subject, values[fills][0])
    return np.where(fills, np.nan, values)


def _usual_unit(column: pd.Series, values: np.ndarray, units: pd.Series, label: str) -> str | None:
    """The values' commonest unit, if any has one. Those that have none are warned of."""
    given = units[(units != "") & ~np.isnan(values)]
    if not len(given):
        return None
    # The commonest, however it is spelt; and of two as common, the first in the alphabet.
    kinds = given.map(parse_unit).map(str)
    usual = str(given[kinds == kinds.mode().iloc[0]].mode().iloc[0])
    if (bare := (units == "").to_numpy(bool) & ~np.isnan(values)).any():
        warn(
            f"{label}: {counted(bare.sum(), 'value[s] [has|have]')} no unit, first "
            f"{first_cell(column, bare)}. {agreeing(bare.sum(), '[It is|They are]')} taken to be "
            f"in {usual}. Check that."
        )
    return usual


def _converted_limits(
    table: pd.DataFrame, limits: np.ndarray, units: pd.Series, target: str, label: str
) -> np.ndarray:
    """Limits (rows,) in ``target``. One with no unit of its own is in that of its row's value."""
    if (column := find_first(table.columns, _LIMIT_UNIT)) is not None:
        limit_units = _filled(table[column])
        units = limit_units.where(limit_units != "", units)
    # A limit in a foreign unit matters only where it stands for the value.
    fitting = units.map(lambda unit: not unit or parse_unit(unit).kind == parse_unit(target).kind)
    return _converted(np.where(fitting, limits, np.nan), units, target, label)


def measure(
    table: pd.DataFrame,
    name: Hashable,
    alone: bool,
    marks: Sequence[float],
    decimal: str,
    label: str,
) -> Measured:
    """A column's numbers, in one unit, with NaN for the ``marks`` that mean no value.

    The table's general columns of units, qualifiers and limits can describe it only if it is read
    ``alone``, and not as one of several bands.
    """
    stated = str(table.attrs.get("units", {}).get(name, "")).strip("[]()")
    if not stated and is_known(bracketed(name)):
        stated = bracketed(name)
    values, sides = _numbers_and_sides(table[name], decimal, label)
    in_cell = sides != ""

    qualifiers = sides.astype(object)
    for other in _companion(table, name, _QUALIFIER_AFFIX, _QUALIFIER if alone else ()):
        text = _filled(table[other])
        if re.search("operator|sign", squash(other)):
            text = text.where(text.str.match("[<>=]"), "")  # and not someone's initials
        in_cell |= text.str.match("[<>]").to_numpy(bool)
        sides = np.where(sides == "", _sides(text), sides)
        qualifiers = np.where(qualifiers == "", text.to_numpy(object), qualifiers)
    # Only now, as an empty cell beside "Not Detected" is a bound, and is counted as one.
    if blank := (np.isnan(values) & (sides == "")).sum():
        log.info("%s: %s no value.", label, counted(blank, "row[s] [has|have]"))
    values = _without_fills(values, marks, label)
    listed = _companion(table, name, _LIMIT[1], _LIMIT if alone else ())[:1]
    limits = parse_numbers(table[listed[0]], label, decimal) if listed else values * np.nan
    limits[is_fill(limits, marks)] = np.nan

    if (units := _row_units(table, name, alone and not stated)) is not None:
        stated = _usual_unit(table[name], values, units, label) or stated
        values = _converted(values, units, stated, label)
        limits = _converted_limits(table, limits, units, stated, label)
    bounded = sides != ""
    if not (bounded.any() or listed or (qualifiers != "").any()):
        return Measured(values, stated)
    # Beside "<" the number is the limit. Beside "Not Detected" it may be a stand-in, such as 0.
    from_value = bounded & ~np.isnan(values) & (in_cell | (np.isnan(limits) & (values > 0)))
    return Measured(
        np.where(bounded, np.nan, values),
        stated,
        np.where(bounded, sides, qualifiers).astype(str),
        np.where(from_value, values, limits),
    )
