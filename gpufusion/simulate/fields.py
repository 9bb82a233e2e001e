"""Random fields and labelled grids, for the designs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from gpufusion.bases.space import correlation
from gpufusion.prepare.geometry import Geometry


@dataclass(frozen=True)
class Simulation:
    """Two sources as `gpufusion.read` returns them, and the response without noise or gaps."""

    response: xr.DataArray
    covariate: xr.DataArray
    truth: xr.DataArray


def random_fields(
    rng: np.random.Generator,
    points: np.ndarray,
    decay: float,
    count: int,
    family: str = "exponential",
) -> np.ndarray:
    """``count`` independent unit-variance Gaussian fields at ``points`` (n, 2), as (count, n)."""
    covariance = correlation(family, decay * cdist(points, points)) + 1e-9 * np.eye(len(points))
    return rng.standard_normal((count, len(points))) @ np.linalg.cholesky(covariance).T


@dataclass(frozen=True)
class Grid:
    lon: np.ndarray
    lat: np.ndarray
    water: np.ndarray  # (lat, lon)

    @property
    def points(self) -> np.ndarray:
        """The water pixels' longitudes and latitudes, (n, 2)."""
        rows, columns = np.nonzero(self.water)
        return np.column_stack([self.lon[columns], self.lat[rows]])

    def label(
        self, values: np.ndarray, time: pd.DatetimeIndex, name: str, units: str,
        bands: np.ndarray | None = None,
    ) -> xr.DataArray:  # fmt: skip
        """``values`` (T, n), or (T, bands, n), as a grid with NaN on land."""
        full = np.full((*values.shape[:-1], *self.water.shape), np.nan)
        full[..., self.water] = values
        coords: dict[str, object] = {"time": time.as_unit("ns")}
        if bands is not None:
            coords["wavelength"] = ("wavelength", bands, {"units": "nm"})
        degrees = Geometry("degrees")
        coords |= {
            axis: (axis, getattr(self, axis), degrees.attrs(axis)) for axis in ("lat", "lon")
        }
        return xr.DataArray(full, coords, tuple(coords), name, {"units": units})


def months(count: int) -> pd.DatetimeIndex:
    """The middle of ``count`` months from January 2009."""
    return pd.date_range("2009-01-01", periods=count, freq="MS") + pd.Timedelta(days=14)
