"""Swaths and other curved grids, whose every pixel has its own longitude and latitude."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from gpufusion.io.crs import GEOGRAPHIC, near_longitude
from gpufusion.io.fills import is_fill
from gpufusion.io.window import Window

# Positions held at once, while a scene is searched for the lake.
_STRIP = 2**22


def is_located(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.isfinite(lon) & np.isfinite(lat) & ~is_fill(lon) & ~is_fill(lat)


def _rows_and_columns(lon: xr.DataArray, lat: xr.DataArray, window: Window) -> list[slice]:
    held = [np.zeros(size, dtype=bool) for size in lon.shape]
    step = max(_STRIP // lon.shape[1], 1)
    for strip in (slice(first, first + step) for first in range(0, len(lon), step)):
        east, north = lon[strip].values, lat[strip].values
        inside = is_located(east, north)
        inside[inside] = window.holds(np.column_stack([east[inside], north[inside]]), GEOGRAPHIC)
        held[0][strip], held[1] = inside.any(axis=1), held[1] | inside.any(axis=0)
    # A neighbour on each side shows how large the pixels are.
    indices = [np.flatnonzero(along) for along in held]
    return [slice(max(k[0] - 1, 0), k[-1] + 2) if len(k) else slice(0) for k in indices]


def crop(dataset: xr.Dataset, lon: Hashable, lat: Hashable, window: Window) -> xr.Dataset:
    """The rows and columns that reach into the window. Pixels keep their numbers in the whole."""
    if window.box is None:
        return dataset
    dims, shape = dataset[lon].dims, dataset[lon].shape
    parts = _rows_and_columns(dataset[lon], dataset[lat].transpose(*dims), window)
    rows, columns = (np.arange(size)[part] for size, part in zip(shape, parts, strict=True))
    cropped = dataset.isel(dict(zip(dims, parts, strict=True)))
    return cropped.assign_coords(location=(dims, rows[:, None] * shape[1] + columns))


def pixel_steps(lon: np.ndarray, lat: np.ndarray) -> np.ndarray | None:
    """A square as long as the usual pixel's longer side, in degrees east and north."""
    located = is_located(lon, lat)
    if not located.any():
        return None
    lon, lat = (np.where(located, degrees, np.nan) for degrees in (lon, lat))
    narrowing = np.cos(np.radians(np.nanmedian(lat)))
    east = near_longitude(lon, lon[located][0]) * narrowing
    sides = [np.hypot(np.diff(east, axis=k), np.diff(lat, axis=k)) for k in (0, 1)]
    side = max(
        (np.nanmedian(lengths) for lengths in sides if np.isfinite(lengths).any()), default=0
    )
    return np.array([side / narrowing, side]) if side else None
