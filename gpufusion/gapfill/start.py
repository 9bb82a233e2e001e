"""The fixed mean and EM's first guess, from images taken one at a time."""

import numpy as np

from gpufusion.bases.time import YEAR
from gpufusion.gapfill.em import FLOOR, Structure, orthonormal, tied
from gpufusion.gapfill.reduce import Images
from gpufusion.gapfill.smoother import Dynamics, Parameters

_ROUNDS = 6
# The first beta's variance where nothing is assumed of it, as in the paper.
_VAGUE = 100.0


def seasonal_design(days: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A constant and as many annual harmonics as the ``seen`` dates can support, (T, 1 + 2 h)."""
    harmonics = min(int(seen.sum()) // 24, 2) if np.ptp(days[seen]) >= 1.9 * YEAR else 0
    phase = 2 * np.pi / YEAR * np.outer(days, np.arange(1, harmonics + 1))
    return np.column_stack([np.ones(len(days)), np.sin(phase), np.cos(phase)])


def _separately(
    images: Images, design: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """EM for independent images: the mean (T, K), departures, their variances, and the noise."""
    (dates, size), seen = images.score.shape, images.count > 0
    # Dates all in one season cannot tell the harmonics apart, and the ridge keeps them small.
    ridge = np.diag([1e-9] + [1.0] * (design.shape[1] - 1))
    mean, variances, noise = np.zeros((dates, size)), np.full(size, 1 / size), 0.1
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(images.gram / noise + np.diag(1 / variances))
        own = (covariance @ images.less(mean).score[:, :, None])[:, :, 0] / noise
        left = covariance.diagonal(0, 1, 2)
        squares = images.less(mean + own).squares.sum() + np.vdot(images.gram, covariance)
        noise = max(float(squares / images.count.sum()), FLOOR)
        # An image counts as far as it shows a coefficient, and has pulled it only that far.
        shown = np.maximum(1 - left / variances, 1e-6) * seen[:, None]
        gram = np.einsum("tk,ta,tb->kab", shown, design, design) + ridge
        whole = design.T @ (shown * mean + own)
        fresh = (
            design
            @ np.linalg.solve(gram + 1e-3 * np.eye(len(ridge)), whole.T[:, :, None])[:, :, 0].T
        )
        mean, own = fresh, own + shown * (mean - fresh)
        variances = np.maximum(tied((own**2 + left)[seen].mean(axis=0), groups), FLOOR)
    return mean, own, variances, noise


def first_guess(
    images: Images, design: np.ndarray, structure: Structure, components: int
) -> tuple[np.ndarray, Parameters]:
    """The coefficients (T, K) of the mean, a regression on ``design``, and the parameters."""
    mean, own, variances, noise = _separately(images, design, structure.groups)
    own, size = own[images.count > 0], len(variances)
    # What changes from one image to the next is where the independent scores must lie.
    fast = own if structure.transition is None else np.diff(own, axis=0) / 2
    patterns, spreads = orthonormal(
        np.column_stack([fast.T / np.sqrt(len(fast)), 1e-3 * np.diag(variances) ** 0.5])
    )
    dynamics = None
    if structure.transition is not None:
        memory = np.ones(size)
        if structure.transition != "identity":
            lagged = tied((own[1:] * own[:-1]).mean(axis=0), structure.groups)
            memory = np.clip(lagged / variances + 0.1, 0.1, 0.98)
        steps = tied((fast**2).mean(axis=0), structure.groups)
        innovation = (
            steps + 0.02 * variances
            if structure.groups is None
            else np.maximum(variances * (1 - memory**2), steps)
        )
        initial = np.full(size, _VAGUE) if structure.groups is None else variances
        dynamics = Dynamics(np.diag(memory), np.diag(innovation), np.diag(initial))
    return mean, Parameters(patterns[:, :components], spreads[:components], noise, dynamics)
