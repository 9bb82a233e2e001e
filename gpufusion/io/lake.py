"""A lake's shape, from a gridded mask or an outline."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._reading import Region
from gpufusion.io.crs import GEOGRAPHIC, crs_of, near_longitude, parse_crs, positions, reproject
from gpufusion.io.formats import format_of, open_grid
from gpufusion.io.grids import grid_roles, standardise, with_coordinates
from gpufusion.io.names import coordinate_roles
from gpufusion.io.options import ReadOptions
from gpufusion.io.outlines import ID_OPTION, Features, choose_features, from_geojson
from gpufusion.io.window import Window

log = logging.getLogger(__name__)

# A global mask has a billion cells. This many are held at once.
_CELLS = 2**23
# No lake spans this many degrees of longitude, so one that seems to span the rest lies across 180.
_WIDEST = 60
# A little over half a step, so that rounding loses no point on the edge between two cells.
_HALF_STEP = 0.5001


def cell_reach(axis: np.ndarray) -> float:
    """How far from a cell's centre, along this axis, a point still lies in the cell."""
    return _HALF_STEP * np.abs(np.diff(axis)).max(initial=0.0)


@dataclass(frozen=True)
class Lake:
    box: tuple[float, float, float, float]
    contains: Callable[[np.ndarray], np.ndarray]  # points (n, 2) to booleans
    crs: str | None  # of both, if it is known
    file: Path | None = None

    def water(self, data: xr.DataArray, label: str) -> np.ndarray:
        """Which locations of a standardised array lie in the lake, in the shape of one image."""
        data_crs = crs_of(data)
        if {self.crs, data_crs} == {GEOGRAPHIC, None}:
            raise InputError(
                f"{label}: its map projection is unknown, and the lake is in degrees. Name it with "
                "--covariate-crs or --response-crs."
                if data_crs is None
                else f"{label}: it is in degrees, and the lake's file names no map projection. "
                "Save the lake with one, which for a shapefile is its .prj."
            )
        shape = data.shape[-1 if "location" in data.dims else -2 :]
        return self.holds(positions(data), data_crs).reshape(shape)

    def holds(self, xy: np.ndarray, crs: str | None) -> np.ndarray:
        """Which of these points (n, 2) lie in the lake."""
        xy = reproject(xy, crs, self.crs)
        if self.crs == GEOGRAPHIC:
            xy[:, 0] = near_longitude(xy[:, 0], (self.box[0] + self.box[2]) / 2)
        return self.contains(xy)


def _from_outline(features: Features, region: Region, window: Window, label: str) -> Lake:
    numbers = choose_features(features, region.lake_id, region.lake_field, window, label)
    shapes = features.shapes(numbers) if len(numbers) else np.array([], object)
    return outline_of(shapes, features.crs, label, "" if window.box is None else " within --bbox")


def outline_of(shapes: np.ndarray, crs: str | None, label: str, where: str = "") -> Lake:
    """The union of the polygons among some shapely ``shapes``."""
    import shapely

    shapes = shapes[shapely.area(shapes) > 0]
    if not len(shapes):
        raise InputError(f"{label}: holds no polygon{where}. Give the outline as a polygon.")
    west, south, east, north = shapely.total_bounds(shapes)
    degrees = max(-west, east) <= 360 and max(-south, north) <= 90
    if crs is None and degrees:
        log.info("%s: it names no coordinate system, and is taken to be in degrees.", label)
        crs = GEOGRAPHIC
    if crs is not None and (crs == GEOGRAPHIC or parse_crs(crs).is_geographic):
        if max(map(abs, (west, south, east, north))) > 360:
            raise InputError(f"{label}: the outline is not in degrees. Export it in EPSG:4326.")
        shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs, GEOGRAPHIC))
        crs = GEOGRAPHIC
        # The same with longitudes from 0 to 360, in which a lake across 180 is in one piece.
        turned = shapely.transform(shapes, lambda xy: xy + np.where(xy[:, :1] < 0, [360, 0], 0))
        span = np.ptp(shapely.total_bounds(turned)[::2])
        shapes = turned if east - west > 180 and 0 < span < _WIDEST else shapes
    outline = shapely.union_all(shapely.make_valid(shapes))
    shapely.prepare(outline)
    return Lake(outline.bounds, lambda xy: shapely.intersects_xy(outline, xy), crs)


def _from_grid(mask: xr.DataArray, lake_id: int | str | None, window: Window, label: str) -> Lake:
    if isinstance(lake_id, str) and lake_id != "all":
        raise InputError(f"{label}: a mask's lakes have numbers. Give one to {ID_OPTION}.")
    if "time" not in grid_roles(mask):
        mask = mask.assign_coords(time=np.datetime64("2000-01-01"))
    mask = Window(box=window.box, margin=1).cut(standardise(mask, label))
    if "location" in mask.dims or mask.sizes.get("time", 1) != 1:
        raise InputError(f"{label}: a lake mask must be one image. Select it.")
    mask = mask.isel(time=0, missing_dims="ignore")
    rows = []
    columns = []
    ids = set()
    step = max(_CELLS // max(mask.shape[1], 1), 1)
    for first in range(0, len(mask), step):
        block = mask[first : first + step].values
        row, column = np.nonzero(block > 0 if lake_id in (None, "all") else block == lake_id)
        ids |= set(np.unique(block[row, column]).tolist())
        if len(ids) > 1 and lake_id is None:
            raise InputError(f"{label}: the mask holds several lakes. Choose one with {ID_OPTION}.")
        rows.append(row + first)
        columns.append(column)
    if not ids:
        raise InputError(
            f"{label}: the mask has no cell of the lake. Check {ID_OPTION} and --bbox."
        )

    cells = [np.concatenate(columns), np.concatenate(rows)]
    water = np.zeros([np.ptp(index) + 1 for index in cells], dtype=bool)
    water[cells[0] - cells[0].min(), cells[1] - cells[1].min()] = True
    whole = [mask[dim].values.astype(float) for dim in mask.dims[::-1]]
    axes = [
        pd.Index(axis[index.min() : index.max() + 1])
        for axis, index in zip(whole, cells, strict=True)
    ]
    half = [cell_reach(axis) for axis in whole]

    def contains(xy: np.ndarray) -> np.ndarray:
        i, j = (axes[k].get_indexer(xy[:, k], "nearest", tolerance=half[k]) for k in (0, 1))
        return (i >= 0) & (j >= 0) & water[i, j]

    box = (
        axes[0].min() - half[0],
        axes[1].min() - half[1],
        axes[0].max() + half[0],
        axes[1].max() + half[1],
    )
    return Lake(box, contains, crs_of(mask))


def _mask_variable(dataset: xr.Dataset, label: str) -> xr.DataArray:
    placed = [name for name, v in dataset.items() if coordinate_roles(grid_roles(v))]
    for word in ("lakeid", "lake_id", "mask", ""):
        if len(named := [name for name in placed if word in str(name).lower()]) == 1:
            return dataset[named[0]]
    raise InputError(f"{label}: cannot tell which variable is the mask. Name it mask or lake_id.")


def check_lake(region: Region) -> None:
    """All that can be said of the lake's options without reading its file."""
    mask = region.lake_mask
    if mask is None and (region.lake_id, region.lake_field, region.lake_layer) != (None,) * 3:
        raise InputError("A lake id needs the file that holds the ids. Set --lake-mask.")
    if not isinstance(mask, xr.DataArray | Mapping | None) and not Path(mask).expanduser().exists():
        raise InputError(
            f"{mask}: no such file. Give a gridded mask, or an outline as GeoJSON, shapefile or "
            "GeoPackage."
        )


def read_lake(region: Region, window: Window) -> Lake | None:
    """The lake in a mask or outline. A large mask is searched in strips, within the box."""
    check_lake(region)
    mask, lake_id = region.lake_mask, region.lake_id
    number = (
        int(lake_id) if isinstance(lake_id, str) and lake_id.lstrip("-").isdecimal() else lake_id
    )
    if mask is None:
        return None
    if isinstance(mask, xr.DataArray):
        return _from_grid(mask, number, window, "the lake mask")
    if isinstance(mask, Mapping):
        return _from_outline(from_geojson(mask, "the outline"), region, window, "the outline")
    path = Path(mask).expanduser()
    if outline := format_of(path).outline:
        return _from_outline(outline(path, region.lake_layer), region, window, str(path))
    with open_grid(path, ReadOptions()) as dataset:
        variable = _mask_variable(with_coordinates(dataset), str(path))
        return replace(_from_grid(variable, number, window, str(path)), file=path)
