"""The intervals in gaps, scaled by how the fill does when clouds are hidden in the user's images.

Shores and seldom-seen pixels vary more than the model's one noise allows. So the errors' size is
regressed on each pixel's own spread and on how often it is seen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from gpufusion.gapfill.clouds import borrowed_clouds
from gpufusion.gapfill.filler import Filler, departures

# The trial fills hide clouds in a third of the images at a time, until they have hidden in enough.
_TRIALS, _TRIAL_IMAGES, _TRIAL_ITERATIONS = 3, 30, 3
_FEWEST_ERRORS, _MOST_ERRORS = 100, 200_000
# A pixel's spread is shrunk to the lake's as if that had been seen on this many more dates.
_SPREAD_DATES = 3
# The slopes are shrunk to zero as if by this many more errors.
_RIDGE = 30.0


def _features(values: np.ndarray) -> np.ndarray:
    """The logarithms of each pixel's sd and of its number of values, (n, 2)."""
    _, count, squares = departures(values)
    usual = squares.sum() / max((count - 1).clip(0).sum(), 1) + 1e-12
    spread = (squares + _SPREAD_DATES * usual) / ((count - 1).clip(0) + _SPREAD_DATES)
    return np.column_stack([0.5 * np.log(spread), np.log(count + 1.0)])


class Calibration(NamedTuple):
    slopes: np.ndarray  # (2,): of the log sd on the features
    limits: np.ndarray  # (2, 2): the features' range in the trials
    constant: float

    def factors(self, values: np.ndarray) -> np.ndarray:
        """On each pixel's variance in its gaps, (n, 1)."""
        return np.exp(2 * (self.constant + _features(values).clip(*self.limits) @ self.slopes))[
            :, None
        ]


def _regress(errors: np.ndarray, features: np.ndarray, images: int) -> Calibration:
    """From absolute errors (N,) in the model's standard deviations, made in so many images."""
    limits = np.quantile(features, [0.001, 0.999], axis=0)
    design = np.column_stack([np.ones(len(errors)), features.clip(*limits) - features.mean(axis=0)])
    ridge, weights = np.diag([0.0, _RIDGE, _RIDGE]), np.array([np.log(errors.mean() + 1e-9), 0, 0])
    # Fisher scoring for a Gamma regression with a log link.
    for _ in range(20):
        pull = design.T @ np.minimum(errors * np.exp(-design @ weights) - 1, 10.0) - ridge @ weights
        weights += np.linalg.solve(design.T @ design + ridge, pull)
    quantile = np.quantile(errors * np.exp(-features.clip(*limits) @ weights[1:]), 0.95)
    # Errors come by the image, so their scale is known only as well as that many values tell.
    allowance = student.ppf(0.975, max(images - 1, 4)) / student.ppf(0.975, np.inf) ** 2
    return Calibration(weights[1:], limits, float(np.log(allowance * quantile + 1e-9)))


def calibrate(filler: Filler, values: np.ndarray, components: int, seed: int) -> Calibration:
    """Hide clouds in ``values`` (n, T), fit afresh, and learn what gives 95% coverage."""
    rng, seen = np.random.default_rng(seed), np.isfinite(values)
    dates, errors, features, images = rng.permutation(np.flatnonzero(seen.any(axis=0))), [], [], 0
    short = filler.structure._replace(iterations=_TRIAL_ITERATIONS)
    trial = replace(filler, structure=short, n_components=components)
    for k in range(min(-(-_TRIAL_IMAGES * _TRIALS // len(dates)), _TRIALS)):
        hidden = borrowed_clouds(seen, dates[k::_TRIALS], rng)
        if not hidden.any() or (seen & ~hidden).any(axis=0).sum() <= max(components, 2):
            continue
        training = np.where(hidden, np.float32(np.nan), values)
        every = int(hidden.sum()) // _MOST_ERRORS + 1
        cells = np.unravel_index(np.flatnonzero(hidden)[::every], hidden.shape)
        mean, variance = (moment[cells] for moment in trial.fill(training, trial.fit(training)))
        errors.append(np.abs(mean - values[cells]).astype(float) / np.sqrt(variance))
        features.append(_features(training)[cells[0]])
        images += int(hidden.any(axis=0).sum())
    if sum(map(len, errors)) < _FEWEST_ERRORS:
        return Calibration(np.zeros(2), np.zeros((2, 2)), 0.0)
    return _regress(np.concatenate(errors), np.concatenate(features), images)
