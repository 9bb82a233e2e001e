"""The periods that a summary is over."""

import calendar
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.prepare.dates import describe_span, step_offset, to_times

_STEPS = {"day": "1D", "week": "W-MON", "month": "MS", "quarter": "QS", "year": "YS"}
_ADVERBS = {"daily": "day", "dates": "date", "annual": "year"} | {f"{k}ly": k for k in _STEPS}
# In days, for two periods.
_LONGEST = 101 * 366
_INITIALS = "JFMAMJJASOND"
# In English, whatever the locale.
_MONTHS = "january february march april may june july august september october november december"


class Periods(NamedTuple):
    firsts: np.ndarray  # (P,): each one's first day
    lengths: np.ndarray  # (P,): in days, with any that lie outside the fitted range
    days: np.ndarray  # (T,): all of theirs within it, ascending
    period: np.ndarray  # (T,): of each of those

    @property
    def covered(self) -> np.ndarray:
        """The share (P,) of each that lies within the fitted range."""
        return np.bincount(self.period) / self.lengths


class Season(NamedTuple):
    """From one day of the year to another, as ``100 x month + day``. It may pass New Year."""

    first: int
    last: int


def _month(text: str) -> int | None:
    if text.isdecimal():
        return int(text) if 1 <= int(text) <= 12 else None
    spelled = enumerate(_MONTHS.split(), 1)
    return next((k for k, name in spelled if len(text) >= 3 and name.startswith(text)), None)


def _season(text: str) -> Season | None:
    if dated := re.fullmatch(r"(\d\d?)-(\d\d?)\s*(?:[:/,]|to|\.\.)\s*(\d\d?)-(\d\d?)", text):
        month, day, last_month, last_day = map(int, dated.groups())
        ends = (month, day), (last_month, last_day)
        if all(1 <= m <= 12 and 1 <= d <= calendar.monthrange(2000, m)[1] for m, d in ends):
            return Season(100 * month + day, 100 * last_month + last_day)
        return None
    if len(names := re.split(r"\s*(?:[-\u2013:/]|\.\.|\bto\b)\s*", text)) <= 2:
        first, last = _month(names[0]), _month(names[-1])
        # A lone number could as well be a count of days.
        if first and last and not text.isdecimal():
            return Season(100 * first + 1, 100 * last + 31)
    if 3 <= len(text) < 12 and (first := (2 * _INITIALS).find(text.upper()) + 1):
        return Season(100 * first + 1, 100 * ((first + len(text) - 2) % 12 + 1) + 31)
    return None


def parse_period(per: object) -> Season | pd.DateOffset | None:
    """``None`` for a fit's own dates."""
    text = "date" if per is None else str(per).strip()
    if (word := _ADVERBS.get(text.lower(), text.lower())) == "date":
        return None
    if season := _season(word):
        return season
    # To pandas a plain week ends on Sunday.
    text = f"{text}-MON" if re.fullmatch(r"\d*W", text) else text
    try:
        return step_offset(_STEPS.get(word, text if re.fullmatch(r"\d*[A-Za-z].*", text) else "?"))
    except InputError:
        raise InputError(
            f"per cannot be {per!r}. Use date, day, week, month, quarter or year, a step such as "
            "10D or 2MS, or a season such as jun-sep or 06-15:09-15."
        ) from None


def _season_labels(season: Season, times: pd.DatetimeIndex) -> np.ndarray:
    """Each day's season as a count, or -1 outside them."""
    day = 100 * times.month + times.day
    after, before = day >= season.first, day <= season.last
    inside = after & before if season.first <= season.last else after | before
    return np.where(inside, times.year - ~after, -1)


def _step_labels(step: pd.DateOffset, times: pd.DatetimeIndex, first: pd.Timestamp) -> np.ndarray:
    # A step that is named by its last day, such as ME, has the periods that end there.
    ending = int(type(step).__name__.endswith("End"))
    shift = pd.Timedelta(days=ending)
    edges = pd.date_range(step.rollback(first - shift), times[-1], freq=step) + shift
    return np.asarray(edges.searchsorted(times, "right") - 1)


def make_periods(per: object, dates: np.ndarray, start: int, stop: int) -> Periods:
    """Of the fitted range from ``start`` to ``stop``, whose own ``dates`` are the default."""
    if (kind := parse_period(per)) is None:
        return Periods(dates, np.ones(len(dates), int), dates, np.arange(len(dates)))
    first = pd.Timestamp(to_times(np.array(start)).item())
    # Far enough on each side to hold the whole of the first period and the last.
    try:
        margin = 370 if isinstance(kind, Season) else (first + 2 * kind - first).days + 1
    except (OverflowError, ValueError):
        margin = _LONGEST
    if margin >= _LONGEST:
        raise InputError(f"per cannot be {per!r}. Use a period of at most 50 years.")
    days = np.arange(start - margin, stop + margin)
    times = pd.DatetimeIndex(to_times(days))
    labels = (
        _season_labels(kind, times)
        if isinstance(kind, Season)
        else _step_labels(kind, times, first)
    )
    inside = (labels >= 0) & (days >= start) & (days <= stop)
    if not inside.any():
        raise InputError(
            f"The season {per} has no day in the fitted range, {describe_span(start, stop)}. "
            "Choose another."
        )
    used, index = np.unique(labels[inside], return_inverse=True)
    every, first_day, lengths = np.unique(labels, return_index=True, return_counts=True)
    kept = np.searchsorted(every, used)
    return Periods(days[first_day[kept]], lengths[kept], days[inside], index)
