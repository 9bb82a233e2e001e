"""What a fit makes of each sample, where some are bounds or the noise is not normal."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import log_ndtr

from gpufusion.prepare.scaler import Scaler

# A sample is suspect if it is more likely than this to be a gross error.
SUSPECT = 0.5
# The fences stand this many times the range of the middle 80% of the values beyond it. That is 12
# standard deviations from the mean of normal data.
_FENCE, _MIDDLE = 4.0, (0.1, 0.9)


class Samples(NamedTuple):
    """In standard units, (N,) each, sorted by site and then date.

    The first three make a normal stand-in, whose error has a variance ``noise / weight + excess``.
    """

    values: np.ndarray
    weight: np.ndarray
    excess: np.ndarray
    expected: np.ndarray  # the noise-free value, given the other samples
    variance: np.ndarray  # of that
    gross: np.ndarray  # the probability that the sample is a gross error

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset({f"sample_{k}": ("observation", v) for k, v in self._asdict().items()})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Samples | None":
        if "sample_values" not in dataset:
            return None
        return cls(*(dataset[f"sample_{name}"].values for name in cls._fields))

    def restored(self, scaler: Scaler) -> "Samples":
        """In the response's own units, transformed."""
        expected, variance = scaler.restore_moments(self.expected, self.variance)
        values, excess = scaler.restore_moments(self.values, self.excess)
        return Samples(values, self.weight, excess, expected, variance, self.gross)


def beyond_fences(values: np.ndarray, side: np.ndarray | None = None) -> np.ndarray:
    """Which lie so far from the rest that they would spoil a first guess. NaN does not.

    Given their ``side``, bounds have no say in where the fences stand.
    """
    numbers = values
    if side is not None and (side[np.isfinite(values)] == 0).any():
        numbers = values[side == 0]
    low, high = np.nanquantile(numbers, _MIDDLE)
    reach = _FENCE * (high - low) or np.inf
    return np.asarray((values < low - reach) | (values > high + reach))


def first_stand_ins(values: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances of standard normal values, given that each is as it is or beyond."""
    z = -side * values
    hazard = np.exp(-0.5 * z**2 - log_ndtr(z), where=side != 0, out=0 * z) / np.sqrt(2 * np.pi)
    means = np.where(side, side * hazard, values)
    variances = np.where(side, 1 - hazard * (hazard + z), 0.0).clip(0)
    return means, variances
