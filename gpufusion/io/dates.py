"""Table cells to calendar days. What could be read in two ways is refused."""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd

from gpufusion._choices import DATE_ORDERS
from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.cells import MISSING, as_text, first_cell
from gpufusion.io.options import option

log = logging.getLogger(__name__)

FIRST_YEAR, LAST_YEAR = 1800, 2200

_TIME_OF_DAY = r"(?<=\d)(?:T\d.*|[,:]?\s+\d{1,2}[:h]\d\d.*)$"
_MONTH = r"[^\W\d]+"
_PLAIN_FORMATS = (
    (r"\d{4} \d\d? \d\d?", "%Y %m %d"),
    (r"\d{8}", "%Y%m%d"),
    (r"\d{4} \d\d", "%Y %m"),
    (r"\d\d? \d{4}", "%m %Y"),
    (r"\d{4} \d{3}", "%Y %j"),
    (r"\d{7}", "%Y%j"),
    (r"(19[5-9]|20\d)\d{7}", "%Y%m%d%H"),
    (r"(19[5-9]|20\d)\d{9}", "%Y%m%d%H%M"),
    (r"\d{14}", "%Y%m%d%H%M%S"),
    *(
        (shape, pattern.replace("%b", month))
        for month in ("%b", "%B")
        for shape, pattern in (
            (rf"\d\d? {_MONTH} \d{{4}}", "%d %b %Y"),
            (rf"{_MONTH} \d\d? \d{{4}}", "%b %d %Y"),
            (rf"\d{{4}} {_MONTH} \d\d?", "%Y %b %d"),
            (rf"\d\d?{_MONTH}\d{{4}}", "%d%b%Y"),
            (rf"{_MONTH} \d{{4}}", "%b %Y"),
            (rf"\d{{4}} {_MONTH}", "%Y %b"),
            (rf"\d\d? {_MONTH} \d\d", "%d %b %y"),
        )
    ),
)
# A year of two digits that lies further ahead than this is of the last century, and no slip.
_YEARS_AHEAD = 15
# A spreadsheet's number for 1970-01-01. Smaller ones may count days from that date instead.
_SERIAL_1970 = 25_569
# A run of dates is stray if a gap this long, and longer than the others' whole span, cuts it off.
_STRAY_GAP_DAYS, _STRAY_SHARE = 730, 0.05
# If no more than this share of the dates decides their order, those may be slips.
_SLIP_SHARE = 0.02


def tomorrow() -> pd.Timestamp:
    """The last date that it can be anywhere on Earth."""
    return pd.Timestamp.now().normalize() + pd.Timedelta(days=1)


def _in_format(words: pd.Series, pattern: str) -> pd.Series:
    dates = pd.to_datetime(words, "coerce", format=pattern).astype("datetime64[s]")
    if "%y" not in pattern:
        return dates
    return dates.mask(
        dates.dt.year > tomorrow().year + _YEARS_AHEAD, dates - pd.DateOffset(years=100)
    )


def _in_order(words: pd.Series, order: str) -> pd.Series:
    """Dates of three numbers, read in this order. NaT where that gives no date."""
    pattern = " ".join(f"%{part}" for part in order)
    return _in_format(words, pattern).fillna(_in_format(words, pattern.replace("y", "Y")))


def _disorder(dates: pd.Series) -> float:
    """The days travelled in going from each date to the next."""
    return float(dates.diff().dt.days.abs().sum())


def _three_numbers(
    words: pd.Series, place: Callable[[int], str], given: str | None, label: str
) -> pd.Series:
    """Distinct dates such as 31/05/2016 or 4/28/25, in the order of parts that suits most."""
    if given is not None:
        return _in_order(words, given)
    readings = {order: _in_order(words, order) for order in DATE_ORDERS}
    # Samples are not from the future, which settles most years of two digits.
    suits = {order: dates <= tomorrow() for order, dates in readings.items()}
    best = max(readings, key=lambda order: (suits[order].sum(), readings[order].count()))
    chosen, remedy = readings[best], f"such as dmy or mdy, with {option('date_order')}."
    if chosen.isna().any():
        return chosen
    for order, rival in readings.items():
        both, deciding = suits[order] & suits[best], suits[best] & ~suits[order]
        differ = rival.notna() & (rival != chosen)
        if not deciding.any() and differ.any() and rival.notna().all():
            raise InputError(
                f"{label}: cannot tell the day from the month or year in dates such as "
                f"{place(differ.idxmax())}. Give their order, {remedy}"
            )
        # One slip of the finger can rule out the right order.
        if 0 < deciding.sum() <= max(1, _SLIP_SHARE * len(words)) and (differ & both).sum() > 1:
            doubt = (
                f"{label}: only {place(deciding.idxmax())} says that the dates are {best} and "
                f"not {order}"
            )
            if _disorder(rival[both]) < _disorder(chosen[both]) / 2:
                raise InputError(
                    f"{doubt}, which the other rows suggest. Correct it, or give the "
                    f"order, {remedy}"
                )
            warn(f"{doubt}. Check it, or give the order, {remedy}")
    return chosen


def _six_digits(words: pd.Series, order: str | None, is_month: bool) -> pd.Series:
    """202006 is a month, but 200601 could be a day, and is read only if something says which."""
    parts = words.str.replace(r"(..)(..)(..)", r"\1 \2 \3", regex=True)
    if order is not None:
        return _in_order(parts, order)
    months = _in_format(words, "%Y%m")
    sure = is_month or (months.notna().all() and _in_order(parts, "ymd").isna().any())
    return months.where(pd.Series(sure, months.index))


def _from_counts(text: pd.Series, label: str) -> pd.Series:
    """Spreadsheets' day numbers, or seconds or milliseconds since 1970, if most cells are such."""
    numbers = pd.to_numeric(text.str.replace(r"^(\d{5}),", r"\1.", regex=True), "coerce").astype(
        float
    )
    # A spreadsheet rounds 1591028919000 to 1.59E+12, which is no date any more.
    if text.str.fullmatch(r"\d(\.\d{0,3})?[eE]\+?\d+").all():
        numbers *= np.nan
    for low, high, seconds, origin, words in (
        (10_000, 100_000, 86_400, -_SERIAL_1970, "a spreadsheet's day numbers"),
        (1e8, 1e10, 1, 0, "seconds since 1970"),
        (1e11, 1e13, 1e-3, 0, "milliseconds since 1970"),
    ):
        within = numbers.where(numbers.between(low, high))
        if within.notna().mean() > 0.5 and within.max() + origin >= 0:
            log.info("%s: taking the dates to be %s.", label, words)
            return pd.to_datetime(((within + origin) * seconds).round(), unit="s")
    return pd.to_datetime(numbers * np.nan, unit="s")


def _warn_if_half_converted(
    text: pd.Series, dates: pd.Series, loose: pd.Series, label: str
) -> None:
    """A foreign spreadsheet turns 03/06/2020 into March, and leaves 13/06/2020 as text."""
    converted = dates[text.str.match(r"\d{4}-\d\d-\d\d")].dt.day
    if min(len(converted), loose.sum()) > 2 and converted.max() <= 12 < dates[loose].dt.day.min():
        warn(
            f"{label}: the dates up to the 12th of a month are written one way and the later ones "
            "another, as when a spreadsheet has exchanged day and month in the first. Check them."
        )


def _refuse(column: pd.Series, unread: np.ndarray, year: float, label: str) -> None:
    first = str(column[unread].iloc[0]).strip()
    remedy = "Correct it, or write dates as YYYY-MM-DD."
    if not np.isnan(year):
        remedy = f"The year {year:.0f} is out of range ({FIRST_YEAR} to {LAST_YEAR}). Correct it."
    elif first.isdecimal() and len(first) == 5:
        remedy = "It may be a spreadsheet's day number. Write every date as YYYY-MM-DD."
    elif first.isdecimal() and len(first) in (6, 8):
        remedy = f"Write dates as YYYY-MM-DD or YYYY-MM, or set {option('date_order')}."
    raise InputError(
        f"{label}: cannot read {counted(unread.sum(), 'date[s]')} in column {column.name!r}, first "
        f"{first_cell(column, unread)}. {remedy}"
    )


def parse_dates(column: pd.Series, label: str, order: str | None = None) -> np.ndarray:
    """Calendar days as written, with NaT for missing cells. A time of day is ignored."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    codes, distinct = pd.factorize(as_text(column))
    text = pd.Series(distinct, dtype="string").str.replace(r"^(\d{6,})\.0$", r"\1", regex=True)
    words = (
        text.str.replace(_TIME_OF_DAY, "", regex=True)
        .str.replace(r"[-/.,\s]+", " ", regex=True)
        .str.strip()
    )
    dates = pd.Series(pd.NaT, text.index, "datetime64[s]")
    blank = text.str.lower().isin(MISSING)

    def pending(shape: str) -> pd.Series:
        return words[words.str.fullmatch(shape) & dates.isna()]

    if order in ("dmy", "mdy") and len(run := pending(r"\d{4}(19|20)\d\d")):
        dates = dates.fillna(_in_format(run, f"%{order[0]}%{order[1]}%Y"))
    for shape, pattern in _PLAIN_FORMATS:
        # 2020.125 is a decimal year, and not a day of the year.
        if len(run := pending(shape)) and not (pattern == "%Y %j" and "." in text[run.index[0]]):
            dates = dates.fillna(_in_format(run, pattern))
        if (dates.notna() | blank).all():
            break
    if len(run := pending(r"\d{6}")):
        dates = dates.fillna(_six_digits(run, order, "month" in str(column.name).lower()))
    if len(run := pending(r"\d\d? \d\d? (?:\d\d){1,2}")):
        dates = dates.fillna(
            _three_numbers(run, lambda k: first_cell(column, codes == k), order, label)
        )
        _warn_if_half_converted(text, dates, words.index.isin(run.index), label)
    if dates.isna().all() and not blank.all():
        dates = dates.fillna(_from_counts(text[~blank], label))
    readable = dates.dt.year.between(FIRST_YEAR, LAST_YEAR) | blank
    if (unread := ~readable.to_numpy(dtype=bool)[codes]).any():
        _refuse(column, unread, dates.dt.year.astype(float)[codes[unread][0]], label)
    return dates.to_numpy().astype("datetime64[D]")[codes]


def strays(days: np.ndarray) -> np.ndarray:
    """Which of these days (n,) are a few that lie years from the others, as mistyped ones do."""
    distinct = np.unique(days)
    most = max(int(_STRAY_SHARE * len(distinct)), 2) if len(distinct) >= 8 else 0
    # Of the ways to cut off at most so many at the ends, that which cuts off most.
    cuts = sorted(((k, n - k) for n in range(1, most + 1) for k in range(n + 1)), key=sum)
    for early, late in reversed(cuts):
        first, last = distinct[early], distinct[-1 - late]
        wide = max(_STRAY_GAP_DAYS, last - first)
        if (not early or first - distinct[early - 1] > wide) and (
            not late or distinct[-late] - last > wide
        ):
            return (days < first) | (days > last)
    return np.zeros(len(days), dtype=bool)


def check_sampled(column: pd.Series, dates: np.ndarray, label: str) -> None:
    """Refuse a few samples' dates in the future, and warn of many, or of strays in the past."""
    remedy = "Correct it, or leave it out with --period."
    if (ahead := dates > tomorrow()).any():
        lie = counted(ahead.sum(), "date[s] [lies|lie]")
        notice = f"{label}: {lie} in the future, first {first_cell(column, ahead)}"
        count, total = len(np.unique(dates[ahead])), len(np.unique(dates))
        if count < total and count <= max(2, _STRAY_SHARE * total):
            raise InputError(f"{notice}. {remedy}")
        warn(f"{notice}. {agreeing(ahead.sum(), '[It is|They are]')} kept, as a forecast would be.")
    elif (apart := strays(dates.astype(np.int64))).any():
        warn(
            f"{label}: {counted(apart.sum(), 'date[s] [lies|lie]')} years from all the others, "
            f"first {first_cell(column, apart)}. {remedy}"
        )
