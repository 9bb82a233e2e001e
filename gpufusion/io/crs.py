"""Map projections. A projected source carries its own as a scalar ``crs`` coordinate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError

GEOGRAPHIC = "EPSG:4326"


def crs_coordinate(given: str | Mapping[Any, Any], label: str) -> xr.Variable:
    """From a name such as ``EPSG:32632``, or from a CF grid mapping's attributes."""
    import pyproj  # slow to import, and seldom needed

    try:
        crs = pyproj.CRS(given) if isinstance(given, str) else pyproj.CRS.from_cf(dict(given))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"{label}: cannot understand the map projection ({str(error)[:100]}). Name it with "
            "--response-crs or --covariate-crs (crs= in Python), such as EPSG:32632."
        ) from error
    return xr.Variable((), np.int32(0), crs.to_cf())


def crs_of(data: xr.DataArray | xr.Dataset) -> str | None:
    """The coordinate system of a standardised array, if it is known."""
    if "lon" in data.coords:
        return GEOGRAPHIC
    return str(data["crs"].attrs["crs_wkt"]) if "crs" in data.coords else None


def reproject(xy: np.ndarray, source: str, target: str) -> np.ndarray:
    """Points (n, 2), east first. Projected ones are in metres, or their system's own unit."""
    if source == target:
        return xy
    import pyproj

    return np.column_stack(
        pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*xy.T)
    )


def metres_per_unit(data: xr.DataArray | xr.Dataset) -> float | None:
    """From the units that a projected array's x declares."""
    units = str(data["x"].attrs.get("units", "")).lower() if "x" in data.coords else ""
    if units in ("km", "kilometre", "kilometres", "kilometer", "kilometers"):
        return 1000.0
    return 1.0 if units in ("m", "metre", "metres", "meter", "meters") else None


def from_degrees(lonlat: np.ndarray, data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Longitudes and latitudes (n, 2) in the coordinates of ``data``, whose system is known."""
    return reproject(lonlat, GEOGRAPHIC, str(crs_of(data))) / (metres_per_unit(data) or 1.0)


def to_degrees(xy: np.ndarray, data: xr.DataArray | xr.Dataset) -> np.ndarray:
    return reproject(xy * (metres_per_unit(data) or 1.0), str(crs_of(data)), GEOGRAPHIC)


def positions(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Every location of a standardised array, (n, 2), in the order of its flattened values."""
    east, north = ("lon", "lat") if "lon" in data.coords else ("x", "y")
    ys, xs = (axis.values.ravel() for axis in xr.broadcast(data[north], data[east]))
    return np.column_stack([xs, ys]).astype(float)
