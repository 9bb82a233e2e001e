"""The intervals in gaps, scaled by how the fill does when clouds are hidden in the user's images.

Shores, seldom-seen pixels and values in cloudy spells vary more than the model's one noise allows.
So the errors' size is regressed on those, and on the model's own standard deviation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpufusion.gapfill.clouds import borrowed_clouds
from gpufusion.gapfill.filler import Filler, departures
from gpufusion.output.maps import Z95

# The trial fills hide clouds in a third of the images at a time, until they have hidden in enough.
_PARTS, _TRIAL_IMAGES, _MOST_TRIALS, _TRIAL_ITERATIONS = 3, 30, 6, 3
_FEWEST_ERRORS, _MOST_ERRORS = 100, 200_000
# A pixel's spread is shrunk to the lake's as if that had been seen on this many more dates.
_SPREAD_DATES = 3
# The slopes are shrunk to zero as if by this many more errors.
_RIDGE = 30.0
_RUN = 2**19


class _Features:
    """What may tell the size of an error in filling ``values`` (n, T)."""

    def __init__(self, values: np.ndarray) -> None:
        _, count, squares = departures(values)
        usual = squares.sum() / max((count - 1).clip(0).sum(), 1) + 1e-12
        spread = (squares + _SPREAD_DATES * usual) / ((count - 1).clip(0) + _SPREAD_DATES)
        self._pixels = np.column_stack([0.5 * np.log(spread), np.log(count + 1.0)])
        self._values = values
        # Dates that are only asked for are no sign of cloud.
        shown, dates = np.flatnonzero(np.isfinite(values).any(axis=0)), np.arange(values.shape[1])
        beside = np.searchsorted(shown, dates) - 1, np.searchsorted(shown, dates, "right")
        self._beside = np.pad(shown, 1, mode="reflect")[np.stack(beside) + 1]

    def at(self, rows: np.ndarray, dates: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(N, 4): the pixel's log sd and log count, the log model sd, and cloud on either side."""
        cloud = np.isnan(self._values[rows, self._beside[:, dates]]).mean(axis=0)
        return np.column_stack([self._pixels[rows], 0.5 * np.log(variance), cloud])


class Calibration(NamedTuple):
    slopes: np.ndarray  # (4,): of the log sd on the features
    limits: np.ndarray  # (2, 4): the features' range in the trials
    constant: float

    def widen(self, values: np.ndarray, variances: np.ndarray) -> None:
        """Scale the ``variances`` (n, T) in the gaps of ``values``, in place."""
        features, step = _Features(values), max(_RUN // values.shape[1], 1)
        for first in range(0, len(values), step):
            rows, dates = np.nonzero(np.isnan(values[first : first + step]))
            rows += first
            own = features.at(rows, dates, variances[rows, dates]).clip(*self.limits)
            variances[rows, dates] *= np.exp(2 * (self.constant + own @ self.slopes))


def _regress(errors: np.ndarray, features: np.ndarray, dates: np.ndarray) -> Calibration:
    """From absolute errors (N,) in the model's standard deviations, made on these ``dates``."""
    # An image's errors go together. So each image counts once, and the scale is known only as well
    # as that many values would tell it.
    _, image, size = np.unique(dates, return_inverse=True, return_counts=True)
    weight = size.mean() / size[image]
    allowance = stdtrit(max(len(size) - 1, 4), 0.975) / Z95**2
    limits = np.quantile(features, [0.001, 0.999], axis=0)
    features = features.clip(*limits)
    design = np.column_stack([np.ones(len(errors)), features - features.mean(axis=0)])
    ridge, found = np.diag([0.0] + [_RIDGE] * features.shape[1]), np.zeros(design.shape[1])
    found[0] = np.log(errors.mean() + 1e-9)
    # Fisher scoring for a Gamma regression with a log link.
    for _ in range(20):
        pull = design.T @ (weight * np.minimum(errors * np.exp(-design @ found) - 1, 10.0))
        found += np.linalg.solve(design.T * weight @ design + ridge, pull - ridge @ found)
    left = errors * np.exp(-features @ found[1:])
    quantile = np.quantile(left, 0.95, weights=weight, method="inverted_cdf")
    return Calibration(found[1:], limits, float(np.log(allowance * quantile + 1e-9)))


def _trial(filler: Filler, values: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, ...]:
    """The errors, features and dates of a fill of the ``hidden`` flat positions.

    They are blanked in place and put back, as a copy of a large lake would set the peak memory.
    """
    truth, every = values.flat[hidden], len(hidden) // _MOST_ERRORS + 1
    rows, dates = np.unravel_index(hidden[::every], values.shape)
    values.flat[hidden] = np.nan
    mean, variance = (moment[rows, dates] for moment in filler.fill(values, filler.fit(values)))
    features = _Features(values).at(rows, dates, variance)
    values.flat[hidden] = truth
    return np.abs(mean - truth[::every]).astype(float) / np.sqrt(variance), features, dates


def calibrate(filler: Filler, values: np.ndarray, components: int, seed: int) -> Calibration:
    """Hide clouds in ``values`` (n, T), fit afresh, and learn what gives 95% coverage."""
    rng, count, found = np.random.default_rng(seed), np.isfinite(values).sum(axis=0), []
    dates = np.flatnonzero(count)
    short = filler.structure._replace(iterations=_TRIAL_ITERATIONS)
    trial = replace(filler, structure=short, n_components=components)
    for k in range(min(-(-_TRIAL_IMAGES * _PARTS // len(dates)), _MOST_TRIALS)):
        dates = dates if k % _PARTS else rng.permutation(dates)
        hidden = np.flatnonzero(
            borrowed_clouds(np.isfinite(values), dates[k % _PARTS :: _PARTS], rng)
        )
        left = count - np.bincount(hidden % len(count), minlength=len(count))
        if len(hidden) and np.count_nonzero(left) > max(components, 2):
            found.append(_trial(trial, values, hidden))
    if sum(len(errors) for errors, *_ in found) < _FEWEST_ERRORS:
        return Calibration(np.zeros(4), np.zeros((2, 4)), 0.0)
    return _regress(*map(np.concatenate, zip(*found, strict=True)))
