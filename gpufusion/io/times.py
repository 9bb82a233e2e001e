"""A grid's dates: from its time axis and bounds, its attributes, or its file's name."""

import re
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.dates import FIRST_YEAR, LAST_YEAR, parse_dates
from gpufusion.io.options import option
from gpufusion.io.stamps import Stamp, stamp_in

# The attributes in which products state when an image begins and ends, most standard first.
_COVERAGE = (
    ("time_coverage_start", "time_coverage_end"),
    ("start_time", "end_time", "stop_time"),
    ("start_date", "stop_date", "end_date"),
    ("period_start_day", "period_end_day"),
    ("rangebeginningdate", "rangeendingdate"),
    *((name,) for name in ("isodate", "sensing_time", "acquisition_date", "date_acquired")),
)


def _by_months(counts: np.ndarray, origin: str) -> np.ndarray:
    """UDUNITS makes a month a twelfth of a year, but those who write it mean the calendar's."""
    year, month, day = [*map(int, re.findall(r"\d+", origin.split()[0])[:3]), 1, 1][:3]
    whole = np.floor(counts + 1e-6)
    months = np.datetime64(f"{year:04}-{month:02}") + whole.astype("timedelta64[M]")
    first, following = (start.astype("datetime64[D]") for start in (months, months + 1))
    length = (following - first).astype(int)
    within = np.minimum(day - 1, length - 1) + np.maximum(counts - whole, 0) * length
    return first + (86_400 * within).round().astype("timedelta64[s]")


def _by_name(values: np.ndarray, label: str) -> np.ndarray:
    """Dates of any calendar, or text, as the real days of the same names."""
    text = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
    if calendar := getattr(values[0], "calendar", None):
        for day in text:
            if pd.isna(pd.to_datetime(day[:10], "coerce", format="%Y-%m-%d")):
                raise InputError(
                    f"{label}: its {calendar} calendar has the date {day[:10]}, and the real one "
                    "does not. Convert it, as with xarray's convert_calendar('standard', "
                    f"align_on='year'), or list real dates with {option('dates')}."
                )
    return parse_dates(pd.Series(text, range(1, len(text) + 1), name="time"), label)


def _decoded(values: np.ndarray, attrs: Mapping[Hashable, object], label: str) -> np.ndarray | None:
    units = str(attrs.get("units", "")).strip()
    if values.dtype.kind in "fiu" and not np.isfinite(values).all():
        return None
    if values.dtype.kind in "fiu" and (since := re.fullmatch(r"(?i)(\w+)\s+since\s+(.+)", units)):
        calendar, step = str(attrs.get("calendar", "standard")).lower(), since[1].lower()
        try:
            if step.rstrip("s") in ("month", "year"):
                return _by_months(values * (12.0 if step[0] == "y" else 1.0), since[2])
            counted = {"units": f"{step} since {since[2]}", "calendar": calendar}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # that it falls back on cftime
                values = xr.decode_cf(xr.Dataset({"t": ("n", values, counted)}))["t"].values
        except (OverflowError, ValueError) as error:
            raise InputError(
                f"{label}: cannot understand the time axis, in {units!r} of the {calendar} "
                f"calendar. Correct its units, or list the dates with {option('dates')}."
            ) from error
    elif values.dtype.kind in "fiu":
        # 20200601 or 2020153, perhaps with a part of the day.
        if not ((values > 1e6) & (values < 1e8)).all():
            return None
        values = values.astype(np.int64).astype(str)
    return _by_name(values, label) if values.dtype.kind in "OUS" else values


def axis_dates(time: xr.DataArray, label: str) -> np.ndarray:
    """The dates (T,) of a time coordinate, however it is written."""
    dates = _decoded(time.values.ravel(), time.attrs, label) if time.size else time.values
    if dates is None or dates.dtype.kind != "M" or np.isnat(dates).any():
        raise InputError(
            f"{label}: the time axis does not hold calendar dates. Give it CF units such as "
            f"'days since 2000-01-01' and no missing entries, or set {option('dates')}."
        )
    years = dates.astype("datetime64[Y]").astype(int) + 1970
    if (odd := (years < FIRST_YEAR) | (years > LAST_YEAR)).any():
        raise InputError(
            f"{label}: the time axis reaches the year {years[odd][0]}, which is out of range "
            f"({FIRST_YEAR} to {LAST_YEAR}). Correct its units, or set {option('dates')}."
        )
    return dates


def period_middles(dataset: xr.Dataset, name: Hashable, label: str) -> np.ndarray:
    """`axis_dates`, but a value that covers a period is dated by the middle of its bounds."""
    time = dataset[name]
    dates, bounds = axis_dates(time, label), time.attrs.get("bounds", time.encoding.get("bounds"))
    if bounds not in dataset.variables or dataset[bounds].size != 2 * time.size:
        return dates
    edges = dataset[bounds].transpose(*time.dims, ...)
    try:
        ends = _decoded(edges.values.ravel(), time.attrs | edges.attrs, label)
    except InputError:
        ends = None  # a 360-day month may end on a day that the real calendar lacks
    if ends is None or ends.dtype.kind != "M":
        return dates
    first, last = np.sort(ends.astype("datetime64[s]").reshape(-1, 2), axis=1).T
    middle, day = first + (last - first) / 2, np.timedelta64(1, "D")
    # Bounds that do not hold their own date are placeholders.
    sound = (first - day <= dates) & (dates <= last + day)
    moved = sound & (middle.astype("datetime64[D]") != dates.astype("datetime64[D]"))
    return np.where(moved, middle, dates)


def _moment(value: object) -> pd.Timestamp:
    text = str(value).strip().removesuffix(" UTC")
    # Only a form with the year first or the month in words is sure.
    if not re.match(r"(19|20)\d\d(-\d\d-|/\d\d/|\d\d)\d\d|\d\d?[- ][A-Za-z]{3,}[- ]\d{4}", text):
        return pd.NaT
    return pd.to_datetime(text, "coerce", utc=True).tz_localize(None)


def stated_date(attrs: Mapping[Hashable, object]) -> pd.Timestamp | None:
    """The middle of a file's stated coverage, whose start can lie on the day before."""
    plain = {str(key).lower(): value for key, value in attrs.items()}
    for names in _COVERAGE:
        moments = [_moment(plain[name]) for name in names if name in plain]
        ends = [moment for moment in moments if not pd.isna(moment)]
        if ends:
            middle = ends[0] + (ends[-1] - ends[0]) / 2
            # Of eight days from 01:00 to 23:00, the midnight in the middle ends the fourth.
            tied = names != _COVERAGE[0] and middle == middle.normalize() and ends[-1].hour > 0
            return middle - pd.Timedelta(seconds=int(tied))
    return None


def _check_month(path: Path) -> None:
    """200601 is January 2006 or the first of June 2020, unless the names beside it say which."""
    match = re.fullmatch(r"(\D*)20(?:0[1-9]|1[0-2])\d\d(\D*)", path.name)
    if not match:
        return
    alike = re.compile(rf"{re.escape(match[1])}(\d{{4}})(\d\d){re.escape(match[2])}")
    siblings = (alike.fullmatch(file.name) for file in path.parent.iterdir())
    numbers = [sibling.groups() for sibling in siblings if sibling]
    years = {int(year) for year, _ in numbers}
    months = {int(month) for _, month in numbers}
    if max(months) > 12 or (len(months) < 12 and years <= set(range(2001, 2013))):
        raise InputError(
            f"{path}: the six digits in its name could be a month or a day. For a day, give their "
            f"order with {option('date_order')}. For a month, write it YYYY-MM."
        )


def named_date(path: Path, order: str | None) -> Stamp | None:
    """The date in a file's name, or else in its folder's."""
    if stamp := stamp_in(path.stem, str(path), order):
        if order is None:
            _check_month(path)
        return stamp
    stamp = stamp_in(path.absolute().parent.name, str(path), order, months=False)
    return stamp and stamp._replace(rest=path.stem)
