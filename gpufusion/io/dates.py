"""Table cells to calendar days. What could be read in two ways is refused."""

import numpy as np
import pandas as pd

from gpufusion._choices import DATE_ORDERS
from gpufusion._errors import InputError
from gpufusion.io.cells import MISSING, as_text, first_cell
from gpufusion.io.options import option

_TIME_OF_DAY = r"(?<=\d)(?:T\d.*|,?\s+\d{1,2}[:h]\d\d.*)$"
_PLAIN_FORMATS = (
    (r"\d{4} \d\d? \d\d?", "%Y %m %d"),
    (r"\d{8}", "%Y%m%d"),
    (r"\d{4} \d\d", "%Y %m"),
    *((r"\d\d? [^\W\d]+ \d{4}", f"%d {month} %Y") for month in ("%b", "%B")),
    *((r"[^\W\d]+ \d\d? \d{4}", f"{month} %d %Y") for month in ("%b", "%B")),
    (r"\d\d? [^\W\d]+ \d\d", "%d %b %y"),
)


def _in_order(words: pd.Series, order: str) -> pd.Series:
    """Dates of three numbers, read in this order. NaT where that gives no date."""
    pattern = " ".join(f"%{part}" for part in order)
    dates = pd.to_datetime(words, "coerce", format=pattern)
    return dates.fillna(pd.to_datetime(words, "coerce", format=pattern.replace("y", "Y")))


def _three_numbers(
    words: pd.Series, written: pd.Series, given: str | None, label: str
) -> pd.Series:
    """Dates such as 31/05/2016 or 4/28/25, if only one order of the parts suits them all."""
    if given is not None:
        return _in_order(words, given)
    readings = [_in_order(words, order) for order in DATE_ORDERS]
    valid = [dates for dates in readings if dates.notna().all()]
    if not valid:
        return max(readings, key=pd.Series.count)
    # Samples are not from the future, which settles most two-digit years.
    valid = [dates for dates in valid if dates.max() <= pd.Timestamp.now()] or valid
    for other in valid[1:]:
        if (differ := other != valid[0]).any():
            raise InputError(
                f"{label}: cannot tell the day from the month or year in dates such as "
                f"{written[differ].iloc[0]!r}. Give their order, such as dmy or mdy, with "
                f"{option('date_order')}."
            )
    return valid[0]


def parse_dates(column: pd.Series, label: str, order: str | None = None) -> np.ndarray:
    """Calendar days as written, with NaT for missing cells. A time of day is ignored."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(as_text(column))
    text = pd.Series(distinct, dtype="string")
    words = (
        text.str.replace(_TIME_OF_DAY, "", regex=True)
        .str.replace(r"[-/.,\s]+", " ", regex=True)
        .str.strip()
    )
    dates = pd.Series(pd.NaT, text.index, "datetime64[s]")
    for shape, pattern in _PLAIN_FORMATS:
        dates = dates.fillna(
            pd.to_datetime(words.where(words.str.fullmatch(shape)), "coerce", format=pattern)
        )
    if (numeric := words.str.fullmatch(r"\d\d? \d\d? (?:\d\d){1,2}")).any():
        dates = dates.fillna(_three_numbers(words[numeric], text[numeric], order, label))
    readable = dates.dt.year.between(1800, 2200) | text.str.lower().isin(MISSING)
    if (unread := ~readable.to_numpy(dtype=bool)[codes]).any():
        raise InputError(
            f"{label}: cannot read {unread.sum()} date(s) in column {column.name!r}, first "
            f"{first_cell(column, unread)}. Write dates as YYYY-MM-DD."
        )
    return dates.to_numpy().astype("datetime64[D]")[codes]
