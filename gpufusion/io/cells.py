"""Table cells to numbers and dates. What could be read in two ways is refused."""

import warnings

import numpy as np
import pandas as pd

from gpufusion._errors import DataWarning, InputError

_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-", "<na>", "nat")
_COMMA_NUMBER = r"[+-]?[\d.]*\d,\d[\d,.]*(?:[eE][+-]?\d+)?"
_YEAR_FIRST = r"\d{4}(?:[-/.]\d{1,2}[-/.]\d{1,2}|-\d\d$|\d{4}(?:$|T))"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})(?:\s+\d{1,2}:\d\d.*)?$"


def _first(column: pd.Series, chosen: pd.Series) -> str:
    return f"{column[chosen].iloc[0]!r} on line {column[chosen].index[0]}"


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed strings, empty where the cell is missing."""
    return column.astype("string").fillna("").str.strip()


def _number_text(column: pd.Series) -> pd.Series:
    text = as_text(column).str.replace("\u2212", "-")
    return text.mask(text.str.lower().isin(_MISSING), "")


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column could be the values: it is empty, or a fair part of it is numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return not pd.api.types.is_bool_dtype(column)
    text = _number_text(column)
    filled = text[text != ""].head(1000).str.replace(",", ".")
    return filled.empty or pd.to_numeric(filled, errors="coerce").notna().mean() > 0.2


def parse_numbers(column: pd.Series, label: str, separator: str = ",") -> np.ndarray:
    """Floats, with NaN for missing cells. Other text is missing too, with a counted warning."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    text = _number_text(column)
    commas = text.str.fullmatch(_COMMA_NUMBER)
    if commas.any():
        grouped = text[commas].str.fullmatch(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+")
        if text.str.contains(r"\d\.\d").any() or (grouped.all() and separator != ";"):
            raise InputError(
                f"{label}: in column {column.name!r}, the comma in {_first(column, commas)} could "
                "mark decimals or thousands. Write numbers with a decimal point only."
            )
        text = text.str.replace(",", ".")
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unread = (text != "") & np.isnan(numbers)
    if unread.any():
        warnings.warn(
            f"{label}: {unread.sum()} cell(s) in column {column.name!r} are not numbers and count "
            f"as missing, first {_first(column, unread)}. Replace them with numbers to use them.",
            DataWarning,
            stacklevel=2,
        )
    return numbers


def _year_last(text: pd.Series, label: str) -> pd.Series:
    """Rewrite dates such as 31/05/2016 year first, if the column shows which part is the day."""
    parts = text.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return text
    first, second = parts[0].astype(int), parts[1].astype(int)
    day_first, month_first = (first > 12).any(), (second > 12).any()
    if day_first == month_first and (first != second).any():
        example = text[parts.index[first != second][0]]
        raise InputError(
            f"{label}: cannot tell the day from the month in dates such as {example!r}. "
            "Write dates as YYYY-MM-DD."
        )
    day, month = (parts[0], parts[1]) if day_first else (parts[1], parts[0])
    return (parts[2] + "-" + month + "-" + day).reindex(text.index).fillna(text)


def parse_dates(column: pd.Series, label: str) -> np.ndarray:
    """Calendar days as written, with NaT for missing cells. A time of day is ignored."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(as_text(column))
    text = _year_last(pd.Series(distinct, dtype="string"), label)
    missing = text.str.lower().isin(_MISSING)
    iso = text.where(text.str.match(_YEAR_FIRST)).str.replace(r"[T\s]\s*\d.*$", "", regex=True)
    dates = pd.to_datetime(iso.str.replace(r"[/.]", "-", regex=True), "coerce", format="ISO8601")
    for pattern in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        words = text.str.replace(r"[-,\s]+", " ", regex=True)
        dates = dates.fillna(pd.to_datetime(words, "coerce", format=pattern))
    unread = pd.Series((dates.isna() & ~missing).to_numpy(dtype=bool)[codes], column.index)
    if unread.any():
        raise InputError(
            f"{label}: cannot read {unread.sum()} date(s) in column {column.name!r}, first "
            f"{_first(column, unread)}. Write dates as YYYY-MM-DD."
        )
    return dates.to_numpy().astype("datetime64[D]")[codes]
