"""The intervals in gaps, scaled by how the fill does when clouds are hidden in the user's images.

Real images have heavier tails than the model, as at seldom-seen pixels and in cloudy spells.
So the errors' size is regressed on those, and on the model's own standard deviation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from gpufusion.backend import Backend
from gpufusion.gapfill.clouds import borrowed_clouds
from gpufusion.gapfill.filler import departures
from gpufusion.images.fit import ImageFit
from gpufusion.images.ladder import Ladder
from gpufusion.images.model import ImageModel
from gpufusion.io.storage import Stored
from gpufusion.output.maps import Z95
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.images import Images

# The trial fills hide clouds in a third of the images at a time, until they have hidden in enough.
_PARTS, _TRIAL_IMAGES = 3, 30
# There is only one trial of more values than the first, and it takes no more than the second.
_ALL_TRIALS, _ONE_TRIAL, _FEWEST_DATES = 2**20, 2**23, 12
# Fewer images are cut into strips, to make about so many sets of errors that go together.
_GROUPS = 24
_FEWEST_ERRORS, _MOST_ERRORS = 100, 200_000
# A pixel's spread is shrunk to the lake's as if that had been seen on this many more dates.
_SPREAD_DATES = 3
# The slopes are shrunk to zero as if by this many more errors.
_RIDGE = 30.0
# The features are clipped to these quantiles, so that the regression is never taken far afield.
_FEATURE_RANGE = (0.001, 0.999)
# Steps of the regression, and the most that one wild error may pull in each.
_SCORING_STEPS, _MOST_PULL = 20, 10.0
_COVERAGE = 0.95  # that of `Z95`


class Features:
    """What may tell the size of an error in filling ``values`` (n, T)."""

    def __init__(self, images: Images) -> None:
        _, count, squares = departures(images.values)
        usual = squares.sum() / max((count - 1).clip(0).sum(), 1) + 1e-12
        spread = (squares + _SPREAD_DATES * usual) / ((count - 1).clip(0) + _SPREAD_DATES)
        share = (count + 1) / (len(images.days) + 1)
        self._pixels, self.images = np.log(np.column_stack([np.sqrt(spread), share])), images

    def at(self, rows: np.ndarray, days: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(N, 4): the pixel's log sd and log share seen, the log model sd, and nearby cloud."""
        values, imaged = self.images.values, self.images.days
        beside = np.stack(
            [np.searchsorted(imaged, days) - 1, np.searchsorted(imaged, days, "right")]
        )
        beside = np.pad(np.arange(len(imaged)), 1, mode="reflect")[beside + 1]
        cloud = np.isnan(values[rows, beside]).mean(axis=0) * (len(imaged) > 1)
        return np.column_stack([self._pixels[rows], 0.5 * np.log(variance), cloud])


@dataclass(frozen=True, eq=False)
class Calibration(Stored):
    slopes: np.ndarray  # (4,): of the log sd on the features
    limits: np.ndarray  # (2, 4): the features' range in the trials
    constant: float

    def factors(
        self, features: Features, pixels: np.ndarray, days: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """What multiplies the pixels' ``variance`` (n, L): one, where the images have a value."""
        images, factors = features.images, np.ones(variance.shape)
        rows, dates = np.nonzero(np.isnan(on_days(images.values[pixels], images.days, days)))
        in_gaps = features.at(pixels[rows], days[dates], variance[rows, dates]).clip(*self.limits)
        factors[rows, dates] = np.exp(2 * (self.constant + in_gaps @ self.slopes))
        return factors


def _regress(errors: np.ndarray, features: np.ndarray, groups: np.ndarray) -> Calibration:
    """From absolute errors (N,) in the model's sds. Each group is an image, or a strip of one.

        log E[error] = intercept + features @ slopes

    The intercept then gives way to the constant under which the intervals cover.
    """
    # A group's errors go together. So each group counts once, and the scale is known only as well
    # as that many values would tell it.
    _, group, size = np.unique(groups, return_inverse=True, return_counts=True)
    weight = size.mean() / size[group]
    allowance = stdtrit(max(len(size) - 1, 4), (1 + _COVERAGE) / 2) / Z95**2
    limits = np.quantile(features, _FEATURE_RANGE, axis=0)
    features = features.clip(*limits)
    design = np.column_stack([np.ones(len(errors)), features - features.mean(axis=0)])
    ridge = np.diag([0.0] + [_RIDGE] * features.shape[1])
    coefficients = np.zeros(design.shape[1])
    coefficients[0] = np.log(errors.mean() + 1e-9)
    # Fisher scoring for a Gamma regression with a log link.
    for _ in range(_SCORING_STEPS):
        pull = design.T @ (
            weight * np.minimum(errors * np.exp(-design @ coefficients) - 1, _MOST_PULL)
        )
        coefficients += np.linalg.solve(
            design.T * weight @ design + ridge, pull - ridge @ coefficients
        )
    scaled = errors * np.exp(-features @ coefficients[1:])
    quantile = np.quantile(scaled, _COVERAGE, weights=weight, method="inverted_cdf")
    return Calibration(coefficients[1:], limits, float(np.log(allowance * quantile + 1e-9)))


def _trial(
    model: ImageModel, ladder: Ladder, images: Images, hidden: np.ndarray, backend: Backend
) -> tuple[np.ndarray, ...]:
    """The errors, features and groups of a fill with the ``hidden`` values (n, T) left out."""
    n, count = hidden.shape
    every = hidden.sum() // _MOST_ERRORS + 1
    rows, dates = (index[::every] for index in np.nonzero(hidden))
    rest = replace(images, values=np.where(hidden, np.nan, images.values)).without_blanks()
    if count < _FEWEST_DATES and model.roughness.any():
        # The hidden values would otherwise have shown how rough their own pixels are.
        model = model.with_roughness_of(rest)
        ladder = model.ladder()
    fit = ImageFit.given(model, ladder, rest, backend)
    lake = fit.lake(images.days)
    by_run = []
    for run in fit.runs():
        within = slice(*np.searchsorted(rows, [run.start, run.stop]))
        moments = fit.predictive(run, images.days, lake)
        by_run.append([moment[rows[within] - run.start, dates[within]] for moment in moments])
    mean, variance = map(np.concatenate, zip(*by_run, strict=True))
    errors = np.abs(mean - images.values[rows, dates]) / np.sqrt(variance)
    strips = max(_GROUPS // count, 1)
    groups = dates * strips + rows * strips // n
    return errors, Features(rest).at(rows, images.days[dates], variance), groups


def calibrate(
    model: ImageModel, ladder: Ladder, images: Images, seed: int, backend: Backend
) -> Calibration:
    """Hide clouds in the ``images``, fill them, and learn what gives 95% coverage."""
    rng = np.random.default_rng(seed)
    n, count = images.values.shape
    most = max(_ONE_TRIAL // n, _FEWEST_DATES)
    if count > most:
        first = rng.integers(count - most + 1)
        images = images.on_dates(slice(first, first + most))
    seen, dates = np.isfinite(images.values), np.arange(len(images.days))
    wanted = min(-(-_TRIAL_IMAGES * _PARTS // len(dates)), _ALL_TRIALS // seen.size)
    parts = min(_PARTS, len(dates))
    trials = []
    for k in range(int(np.clip(wanted, 1, 2 * parts))):
        if k % parts == 0:
            dates = rng.permutation(dates)
        hidden = borrowed_clouds(seen, dates[k % parts :: parts], rng)
        if 0 < hidden.sum() < seen.sum():
            trials.append(_trial(model, ladder, images, hidden, backend))
    if sum(len(errors) for errors, *_ in trials) < _FEWEST_ERRORS:
        return Calibration(np.zeros(4), np.zeros((2, 4)), 0.0)
    return _regress(*map(np.concatenate, zip(*trials, strict=True)))
