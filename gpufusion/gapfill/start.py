"""The fixed mean and EM's first guess, from images taken one at a time."""

import numpy as np

from gpufusion.bases.time import YEAR
from gpufusion.gapfill.em import FLOOR, Structure, orthonormal, tied
from gpufusion.gapfill.reduce import Images
from gpufusion.gapfill.smoother import Dynamics, Parameters

_ROUNDS = 6
# The first beta's variance where nothing is assumed of it, as in the paper.
_VAGUE = 100.0
# The mean has a season only if the images span about two years, with so many for each harmonic.
_SEASON_FROM, _IMAGES_PER_HARMONIC, _MOST_HARMONICS = 1.9 * YEAR, 24, 2
# The noise's variance before the first round, in standard units.
_FIRST_NOISE = 0.1
# Keeps the mean's regression solvable for a coefficient that no image shows.
_JITTER = 1e-3
# This share of each coefficient's sd is added to the changes, so that they span every direction.
_SPANNING_SHARE = 1e-3
# The first guess at M is the correlation at lag one, raised by this much and held in this range.
_MEMORY_LIFT, _MEMORY_RANGE = 0.1, (0.1, 0.98)
# An untied innovation starts at no less than this share of its coefficient's variance.
_LEAST_INNOVATION = 0.02


def seasonal_design(days: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A constant and as many annual harmonics as the ``seen`` dates can support, (T, 1 + 2 h)."""
    harmonics = 0
    if np.ptp(days[seen]) >= _SEASON_FROM:
        harmonics = min(int(seen.sum()) // _IMAGES_PER_HARMONIC, _MOST_HARMONICS)
    phase = 2 * np.pi / YEAR * np.outer(days, np.arange(1, harmonics + 1))
    return np.column_stack([np.ones(len(days)), np.sin(phase), np.cos(phase)])


def constant_design(days: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The constant of `seasonal_design` alone, (T, 1)."""
    return np.ones((len(days), 1))


def _separately(
    images: Images, design: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """EM for independent images: the mean (T, K), departures, their variances, and the noise."""
    (dates, size), seen = images.score.shape, images.count > 0
    # Dates all in one season cannot tell the harmonics apart, and the ridge keeps them small.
    ridge = np.diag([1e-9] + [1.0] * (design.shape[1] - 1))
    mean = np.zeros((dates, size))
    variances, noise = np.full(size, 1 / size), _FIRST_NOISE
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(images.gram / noise + np.diag(1 / variances))
        departures = (covariance @ images.less(mean).score[:, :, None])[:, :, 0] / noise
        error_variances = covariance.diagonal(0, 1, 2)
        squares = images.less(mean + departures).squares.sum() + np.vdot(images.gram, covariance)
        noise = max(float(squares / images.count.sum()), FLOOR)
        # An image counts as far as it shows a coefficient, and has pulled it only that far.
        shown = np.maximum(1 - error_variances / variances, 1e-6) * seen[:, None]
        gram = np.einsum("tk,ta,tb->kab", shown, design, design) + ridge
        whole = design.T @ (shown * mean + departures)
        slopes = np.linalg.solve(gram + _JITTER * np.eye(len(ridge)), whole.T[:, :, None])
        fresh = design @ slopes[:, :, 0].T
        mean, departures = fresh, departures + shown * (mean - fresh)
        variances = np.maximum(
            tied((departures**2 + error_variances)[seen].mean(axis=0), groups), FLOOR
        )
    return mean, departures, variances, noise


def first_guess(
    images: Images, design: np.ndarray, structure: Structure, components: int
) -> tuple[np.ndarray, Parameters]:
    """The coefficients (T, K) of the mean, a regression on ``design``, and the parameters."""
    mean, departures, variances, noise = _separately(images, design, structure.groups)
    departures, size = departures[images.count > 0], len(variances)
    # What changes from one image to the next is where the independent scores must lie.
    fast = departures if structure.transition is None else np.diff(departures, axis=0) / 2
    patterns, spreads = orthonormal(
        np.column_stack([fast.T / np.sqrt(len(fast)), _SPANNING_SHARE * np.diag(variances) ** 0.5])
    )
    dynamics = None
    if structure.transition is not None:
        memory = np.ones(size)
        if structure.transition != "identity":
            lagged = tied((departures[1:] * departures[:-1]).mean(axis=0), structure.groups)
            memory = np.clip(lagged / variances + _MEMORY_LIFT, *_MEMORY_RANGE)
        steps = tied((fast**2).mean(axis=0), structure.groups)
        innovation = (
            steps + _LEAST_INNOVATION * variances
            if structure.groups is None
            else np.maximum(variances * (1 - memory**2), steps)
        )
        initial = np.full(size, _VAGUE) if structure.groups is None else variances
        dynamics = Dynamics(np.diag(memory), np.diag(innovation), np.diag(initial))
    return mean, Parameters(patterns[:, :components], spreads[:components], noise, dynamics)
