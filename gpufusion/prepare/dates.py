"""Dates. Inside the package they are whole days since 1970-01-01."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.io.dates import parse_dates

Date = str | datetime.date | np.datetime64
Dates = Date | Iterable[Date]

# How far past its fitted range the default model predicts.
FORECAST_DAYS = 366
# A regular series steps by this quantile of the gaps between dates.
_SHORT_GAP_QUANTILE = 0.25
# Its step is widened if the mean gap would otherwise take more steps than this.
_MOST_STEPS_PER_GAP = 4


def to_days(times: np.ndarray) -> np.ndarray:
    return np.asarray(times).astype("datetime64[D]").astype(np.int64)


def to_times(days: np.ndarray) -> np.ndarray:
    return np.asarray(days).astype("datetime64[D]").astype("datetime64[ns]")


def describe_span(first: int, last: int) -> str:
    return f"{np.datetime64(int(first), 'D')} to {np.datetime64(int(last), 'D')}"


def regular_steps(days: np.ndarray) -> np.ndarray:
    """Each date's place (T,) in a regular series, whose step is about the shorter gaps' length."""
    gaps = np.diff(days)
    step = max(
        float(np.quantile(gaps, _SHORT_GAP_QUANTILE)),
        gaps.sum() / (_MOST_STEPS_PER_GAP * len(gaps)),
    )
    return np.concatenate([[0], np.maximum(np.round(gaps / step), 1).cumsum()]).astype(np.int64)


def step_offset(step: str) -> pd.DateOffset:
    """A pandas frequency of whole days."""
    try:
        offset = pd.tseries.frequencies.to_offset(step)
        whole_days = offset.n > 0 and not (
            isinstance(offset, pd.offsets.Tick) and offset.nanos % (86_400 * 10**9)
        )
    except (AttributeError, TypeError, ValueError):
        whole_days = False
    if not whole_days:
        raise InputError(f"{step!r} is not a step of whole days. Use one such as 1D, 7D or 1MS.")
    return offset


def _stepped(step: str, start: int, stop: int) -> np.ndarray:
    first, last = to_times(np.array([start, stop]))
    days = np.unique(to_days(pd.date_range(first, last, freq=step_offset(step)).to_numpy()))
    if not len(days):
        raise InputError(
            f"The step {step!r} gives no date from {describe_span(start, stop)}. Use a shorter one."
        )
    return days


def _as_step(dates: Dates) -> str | None:
    is_step = isinstance(dates, str) and re.fullmatch(r"\d*[A-Za-z]+(-[A-Za-z]+)?", dates.strip())
    return str(dates).strip() if is_step else None


def check_dates(dates: Dates) -> None:
    """Refuse dates that are neither a step nor a list that can be read."""
    if step := _as_step(dates):
        step_offset(step)
    else:
        listed_days(dates)


def resolve_dates(dates: Dates, start: int, stop: int) -> np.ndarray:
    """Sorted distinct days from a list, a comma list, or a step between ``start`` and ``stop``."""
    step = _as_step(dates)
    return _stepped(step, start, stop) if step else listed_days(dates)


def listed_days(dates: Dates) -> np.ndarray:
    """Sorted distinct days from a list or a comma list."""
    if isinstance(dates, str):
        dates = [part for part in dates.split(",") if part.strip()]
    listed = dates if isinstance(dates, list | tuple) else np.atleast_1d(np.asarray(dates))
    text = pd.Series([str(date) for date in listed], name="dates", dtype="string")
    try:
        parsed = parse_dates(text, "")
    except InputError:
        parsed = np.array([], dtype="datetime64[D]")
    if not len(parsed) or np.isnat(parsed).any():
        raise InputError(
            f"Cannot read the dates {', '.join(text)[:80]!r}. List them as YYYY-MM-DD, or give a "
            "step such as 1D or 1MS."
        )
    return np.unique(to_days(parsed))
