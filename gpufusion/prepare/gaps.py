"""Simple ways to bridge gaps in a (location, date) matrix."""

import numpy as np

# How often `date_means` fits the offsets and the means in turn.
_ROUNDS = 20


def interpolate_rows(values: np.ndarray, days: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each row of ``values`` (n, T), linear in time and level beyond its ends, on ``wanted`` days.

    A row with no value stays NaN.
    """
    seen, position = np.isfinite(values), np.arange(len(days), dtype=np.int32)
    before = np.maximum.accumulate(np.where(seen, position, -1), axis=1)
    after = np.minimum.accumulate(np.where(seen, position, len(days))[:, ::-1], axis=1)[:, ::-1]
    left = np.pad(before, ((0, 0), (1, 0)), constant_values=-1)[
        :, np.searchsorted(days, wanted, "right")
    ]
    right = np.pad(after, ((0, 0), (0, 1)), constant_values=len(days))[
        :, np.searchsorted(days, wanted)
    ]
    left, right = np.where(left < 0, right, left), np.where(right == len(days), left, right)
    left, right = (np.clip(index, 0, len(days) - 1) for index in (left, right))
    share = np.where(
        right > left, (wanted - days[left]) / np.maximum(days[right] - days[left], 1), 0.0
    )
    low, high = (np.take_along_axis(values, index, axis=1) for index in (left, right))
    return low + share * (high - low)


def date_means(values: np.ndarray, shrinkage: float) -> np.ndarray:
    """Each date's mean (T,) over ``values`` (n, T), corrected for which locations were seen.

        value[i, t] = mean[t] + offset[i] + error,    where the offsets average zero

    A location's offset is shrunk as if it had ``shrinkage`` more dates with none.
    """
    seen = np.isfinite(values).astype(float)
    by_date, by_row = np.nansum(values, axis=0), np.nansum(values, axis=1)
    rows, dates = seen.sum(axis=0), seen.sum(axis=1)
    means = by_date / rows
    for _ in range(_ROUNDS):
        offsets = (by_row - seen @ means) / (dates + shrinkage)
        means = (by_date - (offsets - offsets[dates > 0].mean()) @ seen) / rows
    return means


def on_days(values: np.ndarray, days: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The columns of ``values`` (n, T, ...) for ``wanted`` days, NaN where ``days`` lacks one."""
    column = np.minimum(np.searchsorted(days, wanted), len(days) - 1)
    present = (days[column] == wanted).reshape(-1, *[1] * (values.ndim - 2))
    return np.where(present, values[:, column], np.nan)
