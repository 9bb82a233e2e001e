"""Scenes on differing grids, binned onto one. A cell's value is the mean of its pixels that day."""

import logging
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.backend.memory import host_memory
from gpufusion.io.crs import (
    GEOGRAPHIC,
    axis_names,
    crs_of,
    metres_per_unit,
    near_longitude,
    positions,
    reproject,
)
from gpufusion.io.options import option

log = logging.getLogger(__name__)

KM_PER_DEGREE = 111.195
# The grid is chosen from this many scenes, since a swath's pixels grow towards its edges.
_SAMPLED = 9
# In cells. A pixel on the edge between two cells goes to the same side wherever it lies.
_NUDGE = 1e-4


def check_size(values: float, label: str) -> None:
    # Preparing a source holds a few copies of it, in double precision.
    if values > host_memory() / 40:
        raise InputError(
            f"{label}: the source has about {values:.2g} values, too many for this machine's "
            "memory. Cut it to the lake with --bbox or --lake-mask, or shorten --period."
        )


class Scene(NamedTuple):
    values: xr.DataArray  # standardised, and cut to the window
    label: str
    steps: np.ndarray | None  # (2,): a pixel's size east and north, in its coordinates' unit


class _Grid(NamedTuple):
    """An endless grid: the centre of cell (i, j) is ``origin + (i, j) * steps``."""

    like: xr.DataArray  # a scene with its name, attributes and coordinate system
    origin: np.ndarray
    steps: np.ndarray


def _km_per_unit(scene: Scene) -> np.ndarray:
    if "lon" in scene.values.coords:
        return KM_PER_DEGREE * np.array([np.cos(np.radians(float(scene.values["lat"].mean()))), 1])
    return np.full(2, (metres_per_unit(scene.values) or np.nan) / 1e3)


def _choose_grid(scenes: list[Scene], cell_km: float | None) -> _Grid:
    """The grid of a scene of middling pixels, in the commonest coordinate system."""
    system = Counter(crs_of(scene.values) for scene in scenes).most_common(1)[0][0]
    alike = [scene for scene in scenes if crs_of(scene.values) == system]
    areas = {k: abs(scene.steps.prod()) for k, scene in enumerate(alike) if scene.steps is not None}
    model = alike[sorted(areas, key=areas.__getitem__)[len(areas) // 2] if areas else 0]
    steps = model.steps if cell_km is None else cell_km / _km_per_unit(model)
    if steps is None or not np.isfinite(steps).all():
        remedy = option("cell_km" if steps is None else "crs")
        raise InputError(
            f"{model.label}: the scenes must be binned onto one grid, but the size of its pixels "
            f"is unknown. Set {remedy}."
        )
    first = positions(model.values)[0]
    if cell_km is None and "location" not in model.values.dims:
        return _Grid(model.values, first, steps)
    return _Grid(model.values, (np.floor(first / steps) + 0.5) * steps, steps)


class Mosaic:
    """Takes scenes in turn, and keeps only their sums by cell."""

    def __init__(self, cell_km: float | None, label: str) -> None:
        self._cell_km = cell_km
        self._label = label
        self.count = 0
        self._waiting: list[Scene] = []
        self._grid: _Grid | None = None
        # By day and wavelength: a scene's first cell (2,), and its sums and counts from there.
        self._parts: dict[Any, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = defaultdict(list)
        self._corners: list[np.ndarray] = []

    def add(self, scene: Scene) -> None:
        self._waiting.append(scene)
        self.count += 1
        if self.count >= _SAMPLED:
            self._bin_waiting()

    def _bin_waiting(self) -> _Grid:
        self._grid = self._grid or _choose_grid(self._waiting, self._cell_km)
        while self._waiting:
            self._bin(self._waiting.pop(0), self._grid)
        return self._grid

    def _bin(self, scene: Scene, grid: _Grid) -> None:
        array, systems = scene.values, (crs_of(scene.values), crs_of(grid.like))
        units = metres_per_unit(array), metres_per_unit(grid.like)
        if None in systems and (any(systems) or units[0] != units[1]):
            raise InputError(
                f"{scene.label}: it and the other files do not all state a map projection, so "
                f"they cannot be put on one grid. Name it with {option('crs')}."
            )
        xy = reproject(positions(array), *systems)
        if not np.isfinite(xy).all():
            raise InputError(
                f"{scene.label}: it lies beyond the other files' projection. Cut the source to "
                "the lake with --bbox or --lake-mask."
            )
        if systems[1] == GEOGRAPHIC:
            xy[:, 0] = near_longitude(xy[:, 0], grid.origin[0])
        cells = np.floor((xy - grid.origin) / grid.steps + 0.5 + _NUDGE).astype(np.int64)
        first, shape = cells.min(axis=0), np.ptp(cells, axis=0) + 1
        check_size(float(shape[0]) * shape[1] * max(len(self._parts), 1), self._label)
        self._corners += [first, first + shape]
        flat = np.ravel_multi_index(tuple((cells - first).T), shape)
        bands = array["wavelength"].values if "wavelength" in array.dims else [None]
        images = array.values.reshape(len(array), len(bands), -1)
        for day, image in zip(array["time"].values.astype("datetime64[D]"), images, strict=True):
            for band, values in zip(bands, image, strict=True):
                seen = ~np.isnan(values)
                total, count = (
                    np.bincount(flat[seen], weights, shape.prod()).reshape(shape).astype(kind)
                    for weights, kind in ((values[seen], values.dtype), (None, np.int32))
                )
                self._parts[day, band].append((first, total, count))

    def result(self) -> xr.DataArray:
        """The means, over (time, [wavelength,] north, east)."""
        grid = self._bin_waiting()
        like = grid.like
        low = np.min(self._corners, axis=0)
        high = np.max(self._corners, axis=0)
        days, bands = (sorted(set(keys)) for keys in zip(*self._parts, strict=True))
        shape = (len(days), len(bands), *(high - low)[::-1])
        check_size(np.prod(shape, dtype=float), self._label)
        values = np.full(shape, np.nan, like.dtype)
        for day, band in list(self._parts):
            sums = np.zeros((2, *(high - low)))
            for first, total, count in self._parts.pop((day, band)):
                i, j = first - low
                sums[:, i : i + len(total), j : j + total.shape[1]] += (total, count)
            with np.errstate(invalid="ignore"):
                values[days.index(day), bands.index(band)] = (sums[0] / sums[1]).T
        axes = axis_names(like)
        coords: dict[str, Any] = {
            axis: (
                axis,
                grid.origin[k] + grid.steps[k] * np.arange(low[k], high[k]),
                like[axis].attrs,
            )
            for k, axis in enumerate(axes)
        }
        coords |= {"time": np.array(days, dtype="datetime64[ns]"), "wavelength": bands}
        if "crs" in like.coords:
            coords["crs"] = like["crs"].variable
        log.info(
            "%s: binned %s onto one grid of %d x %d cells, each %.3g by %.3g %s.",
            self._label, counted(self.count, "scene[s]"), *shape[2:], *np.abs(grid.steps[::-1]),
            "degrees" if axes[0] == "lon" else like["x"].attrs.get("units", "map units"),
        )  # fmt: skip
        binned = xr.DataArray(
            values, coords, ("time", "wavelength", *axes[::-1]), like.name, like.attrs
        )
        return binned.isel(wavelength=0, drop=True) if bands == [None] else binned
