"""The lake-wide series on any day, as a curve and a part of the day."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

# Up to this many images are kriged together. A longer series is taken a stretch at a time, from
# the stretch's own images, as many again around it, and as many spread over all the rest. That
# makes the cost linear in its length.
WHOLE_SERIES, _STRETCH = 1000, 256


def _stretches(
    days: np.ndarray, wanted: np.ndarray, whole: float
) -> list[tuple[slice, np.ndarray]]:
    """Runs of the ``wanted`` days, each with the images that it is kriged from."""
    if len(days) <= whole:
        return [(slice(None), np.arange(len(days)))]
    firsts = np.arange(0, len(days), _STRETCH)
    edges = [0, *np.searchsorted(wanted, days[firsts[1:]]), len(wanted)]
    far = np.linspace(0, len(days) - 1, _STRETCH).astype(int)
    near = np.arange(-_STRETCH // 2, _STRETCH + _STRETCH // 2)
    return [
        (slice(edges[k], edges[k + 1]), np.union1d(far, np.clip(first + near, 0, len(days) - 1)))
        for k, first in enumerate(firsts)
        if edges[k] < edges[k + 1]
    ]


def krige_lake(
    curve: np.ndarray, anomaly: float, days: np.ndarray, means: np.ndarray, noise: np.ndarray,
    wanted: np.ndarray, whole: float = WHOLE_SERIES,
) -> np.ndarray:  # fmt: skip
    """The curve's mean and variance, then the anomaly's, on the ascending ``wanted`` days: (4, L).

    On each of ``days``, ``means = level + curve + anomaly + an error of variance noise``. ``curve``
    is a covariance by lag, and ``anomaly`` a variance. The level has variance one, and counts as
    part of the curve.
    """
    by_lag = 1.0 + curve
    moments = np.zeros((4, len(wanted)))
    moments[3] = anomaly
    for run, used in _stretches(days, wanted, whole):
        seen, targets = days[used], wanted[run]
        covariance = by_lag[np.abs(seen[:, None] - seen)] + np.diag(anomaly + noise[used])
        lower = cho_factor(covariance, lower=True, overwrite_a=True)[0]
        weights, cross = (
            cho_solve((lower, True), means[used]),
            by_lag[np.abs(targets[:, None] - seen)],
        )
        moments[0, run] = cross @ weights
        moments[1, run] = by_lag[0] - (solve_triangular(lower, cross.T, lower=True) ** 2).sum(
            axis=0
        )
        imaged = np.flatnonzero(np.isin(seen, targets))
        half = solve_triangular(lower, np.eye(len(seen))[:, imaged], lower=True)
        columns = np.searchsorted(wanted, seen[imaged])
        moments[2, columns] = anomaly * weights[imaged]
        moments[3, columns] -= anomaly**2 * (half**2).sum(axis=0)
    moments[1::2] = np.maximum(moments[1::2], 0.0)
    return moments
