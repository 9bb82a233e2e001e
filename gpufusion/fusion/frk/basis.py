"""The regressors of fixed rank kriging: bisquares in space times B-splines in time, and a line."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from gpufusion.bases.time import TimeBasis
from gpufusion.prepare.geometry import diameter
from gpufusion.prepare.scaler import Scaler

# Centres along the lake's longest side at the first resolution. Each further one doubles it.
_FIRST_SIDE = 4
# Cressie and Johannesson (2008): a bisquare reaches 1.5 times the distance between centres.
_REACH = 1.5
# A centre is kept if it is within this many of those distances of the water.
_NEAR_WATER = 0.75
# Pixels that are enough to outline the lake.
_OUTLINE_PIXELS = 5000


def _plane(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of ``points``, and their two principal axes as rows."""
    centre = points.mean(axis=0)
    return centre, np.linalg.eigh((points - centre).T @ (points - centre))[1].T[:-3:-1]


@dataclass(frozen=True)
class FrkBasis:
    """Weights are ordered by spatial function, then B-spline, and end with the line's two."""

    centres: np.ndarray  # (k, dimensions), in km
    radii: np.ndarray  # (k,), infinite for the lake-wide function
    time: TimeBasis
    response: Scaler  # the units that the weights are in
    covariate: Scaler
    intercept: bool

    @staticmethod
    def layout(
        points: np.ndarray, resolutions: int, lake_wide: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Centres and radii on ever finer grids, without those that hardly reach the water."""
        points = points[:: max(len(points) // _OUTLINE_PIXELS, 1)]
        origin, axes = _plane(points)
        flat = (points - origin) @ axes.T
        middle, extent = (flat.max(axis=0) + flat.min(axis=0)) / 2, np.ptp(flat, axis=0)
        centres, radii = [], []
        if lake_wide:
            centres.append(origin[None])
            radii.append(np.array([np.inf]))
        for level in range(resolutions):
            step = (diameter(points) or 1.0) / (_FIRST_SIDE * 2**level - 1)
            counts = np.round(extent / step) + 1
            lines = [
                middle[k] + step * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in (0, 1)
            ]
            grid = origin + np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2) @ axes
            centres.append(grid[cdist(grid, points).min(axis=1) < _NEAR_WATER * step])
            radii.append(np.full(len(centres[-1]), _REACH * step))
        return np.concatenate(centres), np.concatenate(radii)

    @property
    def groups(self) -> np.ndarray:
        """Each random weight's resolution, from the broadest: those that share a variance."""
        return np.repeat(np.unique(-self.radii, return_inverse=True)[1], self.time.size)

    def space(self, points: np.ndarray) -> np.ndarray:
        """``max(1 - (distance / radius)^2, 0)^2`` at ``points`` (n, dimensions), as (k, n)."""
        return np.maximum(1 - (cdist(self.centres, points) / self.radii[:, None]) ** 2, 0.0) ** 2

    def line(self, covariate: np.ndarray) -> np.ndarray:
        """The intercept's and the slope's regressors (2, ...)."""
        x = self.covariate.standardise(covariate)
        return np.stack([np.full(x.shape, float(self.intercept)), x])

    def to_dataset(self) -> xr.Dataset:
        parts = asdict(self)
        parts |= parts.pop("response") | {
            f"covariate_{k}": v for k, v in parts.pop("covariate").items()
        }
        arrays = {
            "centres": (("bisquare", "axis"), parts.pop("centres")),
            "radii": ("bisquare", parts.pop("radii")),
        }
        return xr.Dataset(arrays, attrs={"basis": json.dumps(parts)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "FrkBasis":
        parts = json.loads(dataset.attrs["basis"])
        parts["time"] = TimeBasis(**parts["time"])
        for role, prefix in (("response", ""), ("covariate", "covariate_")):
            parts[role] = Scaler(parts.pop(f"{prefix}centre"), parts.pop(f"{prefix}scale"))
        return cls(dataset["centres"].values, dataset["radii"].values, **parts)
