"""Both sources as means over periods, and the covariate without gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.prepare.dates import step_offset, to_days, to_times
from gpufusion.prepare.gaps import date_means, interpolate_rows, on_days
from gpufusion.prepare.source import group_means


def check_period_step(step: str) -> None:
    """Refuse a step that cannot name periods."""
    period_offset(step)


def period_offset(step: str) -> pd.DateOffset:
    """A step that can name periods."""
    offset = step_offset(step)
    if type(offset).__name__.endswith("End"):
        raise InputError(
            f"Periods are named by their start, and {step!r} is an end. Use 1MS, QS or YS."
        )
    return offset


def period_starts(step: str, start: int, stop: int) -> np.ndarray:
    """The first day of each period that touches the range. The first is clipped to ``start``."""
    offset = period_offset(step)
    first, last = pd.DatetimeIndex(to_times(np.array([start, stop])))
    edges = to_days(pd.date_range(offset.rollback(first), last, freq=offset).to_numpy())
    return np.maximum(edges, start)


def period_of(starts: np.ndarray, days: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, days, "right") - 1


def period_means(
    values: np.ndarray, days: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means (n, periods with a date) of ``values`` (n, T), and those periods' indices."""
    periods, group = np.unique(period_of(starts, days), return_inverse=True)
    return group_means(values.T, group)[0].T, periods


@dataclass(frozen=True)
class FilledCovariate:
    """For the published models that need a covariate value everywhere.

    A gap takes the lake's mean for the date plus the pixel's departure from it, both linear in
    time. Its variance is that method's mean squared error on values left out.
    """

    values: np.ndarray  # (pixels, T), NaN in the gaps
    times: np.ndarray  # (T,): days, or period indices
    lake: np.ndarray  # (T,)
    pixel_error: float = 0.0  # of a pixel's departure
    lake_error: float = 0.0  # of the lake's mean on a date with no data

    @classmethod
    def build(cls, values: np.ndarray, times: np.ndarray) -> "FilledCovariate":
        filled = cls(values, times, date_means(values, shrinkage=1.0))
        departures = values[:: max(len(values) // 2000, 1)] - filled.lake
        return replace(
            filled,
            pixel_error=_interpolation_error(departures, times),
            lake_error=_interpolation_error(filled.lake[None], times),
        )

    def at(self, pixel: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their error variances, (n, T) each."""
        values = self.values[pixel]
        departure = np.nan_to_num(interpolate_rows(values - self.lake, self.times, times))
        gap = np.isnan(on_days(values, self.times, times))
        variance = gap * (self.pixel_error + self.lake_error * ~np.isin(times, self.times))
        return np.interp(times, self.times, self.lake) + departure, variance


def _interpolation_error(values: np.ndarray, times: np.ndarray) -> float:
    """The mean squared error of bridging every other date from the rest."""
    if len(times) < 2:
        return float(np.nanvar(values))
    errors = (
        np.nan_to_num(interpolate_rows(values[:, ::2], times[::2], times[1::2])) - values[:, 1::2]
    )
    return float(np.nanmean(errors**2)) if np.isfinite(errors).any() else float(np.nanvar(values))
