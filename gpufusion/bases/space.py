"""Spatial correlation, and Gaussian predictive processes in whitened form."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from gpufusion.io.storage import Stored

# Decay times distance is capped here, as subnormal numbers slow every later product.
FARTHEST = 30.0
_RANGE_FACTORS = {
    "exponential": 2.995732273553991,
    "matern32": 2.7388714566923626,
    "matern52": 2.646900454666841,
}


def correlation(family: str, scaled: np.ndarray) -> np.ndarray:
    """The correlation at ``scaled`` = decay times distance. With h for that, it is

    - ``exponential``: ``exp(-h)``
    - ``matern32``: ``(1 + u) exp(-u)``, where ``u = sqrt(3) h``
    - ``matern52``: ``(1 + u + u^2 / 3) exp(-u)``, where ``u = sqrt(5) h``
    """
    if family == "exponential":
        return np.exp(-scaled)
    if family == "matern32":
        root = np.sqrt(3) * scaled
        return (1 + root) * np.exp(-root)
    root = np.sqrt(5) * scaled
    return (1 + root + root**2 / 3) * np.exp(-root)


def range_factor(family: str) -> float:
    """Decay times the effective range, the distance at which correlation falls to 0.05."""
    return _RANGE_FACTORS[family]


@dataclass(frozen=True)
class SpatialBasis(Stored):
    """Functions A such that ``w @ A``, with w standard normal, is a predictive process."""

    family: str
    decay: float  # per unit of the knots' coordinates
    knots: np.ndarray  # (k, dimensions)
    whitener: np.ndarray  # (r, k)
    level: np.ndarray  # (k,): R^-1 1 once the lake-wide level has been taken out, else zeros

    @classmethod
    def build(cls, family: str, decay: float, knots: np.ndarray) -> "SpatialBasis":
        values, vectors = np.linalg.eigh(correlation(family, decay * cdist(knots, knots)))
        # Coincident knots and smooth correlations leave directions with no variance.
        keep = values > 1e-10 * values[-1]
        whitener = (vectors[:, keep] / np.sqrt(values[keep])).T[::-1]
        return cls(family, decay, knots, whitener, np.zeros(len(knots)))

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The functions at ``points`` (n, dimensions), as (r, n)."""
        return self.whitener @ self._to_knots(points)

    def _to_knots(self, points: np.ndarray) -> np.ndarray:
        return correlation(self.family, self.decay * cdist(self.knots, points))

    def lost_variance(self, points: np.ndarray) -> np.ndarray:
        """The parent process's variance at ``points`` that the functions miss, as (n,)."""
        to_knots = self._to_knots(points)
        lost = 1.0 - ((self.whitener @ to_knots) ** 2).sum(axis=0)
        return np.maximum(lost + (1 - 2 * self.level @ to_knots) * self.level_variance, 0.0)

    @property
    def level_variance(self) -> float:
        """The variance of the level that `without_level` took out."""
        return 1.0 / self.level.sum() if self.level.any() else 0.0

    def without_level(self) -> "SpatialBasis":
        """The process about its generalised least squares mean, which is independent of it.

        A model with a lake-wide term of its own mixes far better without this rival to it.
        """
        unit = self.whitener.sum(axis=1)
        level = unit @ self.whitener
        whitener = self.whitener - np.outer(unit, level) / (unit @ unit)
        return replace(self, whitener=whitener, level=level)

    def aligned(self, sites: np.ndarray, rank: int | None = None) -> "SpatialBasis":
        """The same process, rotated so that its functions are orthogonal over ``sites``.

        They come largest first, and ``rank`` keeps only the leading ones.
        """
        basis = self.evaluate(sites)
        rotation = np.linalg.eigh(basis @ basis.T)[1].T[::-1][:rank]
        return replace(self, whitener=rotation @ self.whitener)

    def to_dataset(self, name: str) -> xr.Dataset:
        knot, attrs = f"{name}_knot", {"family": self.family, "decay": self.decay}
        return xr.Dataset(
            {
                f"{name}_knots": ((knot, "axis"), self.knots),
                f"{name}_whitener": ((f"{name}_function", knot), self.whitener, attrs),
                f"{name}_level": (knot, self.level),
            }
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, name: str) -> "SpatialBasis":
        knots, whitener, level = (dataset[f"{name}_{p}"] for p in ("knots", "whitener", "level"))
        family, decay = whitener.attrs["family"], float(whitener.attrs["decay"])
        return cls(family, decay, knots.values, whitener.values, level.values)
