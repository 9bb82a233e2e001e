"""The ``auto`` model's covariance in space and time, as a Gaussian process.

It is a sum of terms. Each is a variance, times a shape in time, times a reach in space: the whole
lake, a correlated field, or one site. The pilot fits these parameters, and the lake-wide part
then serves as the prior of the lake-wide series.
"""

from typing import NamedTuple

import numpy as np

from gpufusion.bases.time import YEAR

LAKE, FIELD, SITE = range(3)

# Cubic B-splines with independent unit coefficients have this variance, and a correlation close
# to exp(-0.75 (lag / knot spacing)^2).
SPLINE_VARIANCE = 0.479
# How long the annual cycle keeps its shape, in days.
_SEASON_MEMORY = 10 * YEAR

Parameters = dict[str, float]


class Shape(NamedTuple):
    """A correlation over time, and its derivative in the logarithm of its time scale."""

    values: np.ndarray
    scale: str | None = None
    derivative: np.ndarray | None = None


# Each variance's reach and shape.
TERMS = {
    "lake_slow": (LAKE, "slow"),
    "lake_season": (LAKE, "season"),
    "lake_fast": (LAKE, "fast"),
    "lake_daily": (LAKE, "day"),
    "offset_field": (FIELD, "constant"),
    "amplitude_field": (FIELD, "pattern"),
    "intercept": (FIELD, "spline"),
    "daily": (FIELD, "day"),
    "offset_site": (SITE, "constant"),
    "amplitude_site": (SITE, "pattern"),
    "coefficient": (SITE, "spline"),
    "response": (SITE, "day"),
}


def lag_shapes(parameters: Parameters, longest: int) -> dict[str, Shape]:
    """The stationary shapes at each whole lag from 0 to ``longest`` days."""
    lag = np.arange(longest + 1.0)
    slow, fast = np.sqrt(3) * lag / parameters["slow_days"], lag / parameters["fast_days"]
    spline = 0.75 * (lag / parameters["spline_days"]) ** 2
    # Subnormal numbers slow every later product, and a Cholesky factor most of all.
    slow, fast, spline = (np.minimum(values, 40.0) for values in (slow, fast, spline))
    return {
        "slow": Shape((1 + slow) * np.exp(-slow), "slow_days", slow**2 * np.exp(-slow)),
        "season": Shape(np.exp(-2 * np.sin(np.pi * lag / YEAR) ** 2 - lag / _SEASON_MEMORY)),
        "fast": Shape(np.exp(-fast), "fast_days", fast * np.exp(-fast)),
        "spline": Shape(np.exp(-spline), "spline_days", 2 * spline * np.exp(-spline)),
        "day": Shape((lag == 0).astype(float)),
        "constant": Shape(np.ones_like(lag)),
    }


def lag_covariances(parameters: Parameters, shapes: dict[str, Shape]) -> np.ndarray:
    """The stationary covariance by reach and lag, (3, lags)."""
    total = np.zeros((3, len(shapes["day"].values)))
    for name, (reach, shape) in TERMS.items():
        if shape in shapes:
            total[reach] += parameters[name] * shapes[shape].values
    return total


def lake_autocovariance(parameters: Parameters, level_variance: float, longest: int) -> np.ndarray:
    """The lake-wide series' covariance by lag, with the fields' own level and an unknown mean."""
    total = lag_covariances(parameters, lag_shapes(parameters, longest))
    return 1.0 + total[LAKE] + level_variance * total[FIELD]


def lags(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first[:, None] - second[None, :])
