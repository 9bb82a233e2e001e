"""A lake's shape, from a gridded mask or a GeoJSON outline."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.io.crs import crs_of, positions, to_degrees
from gpufusion.io.grids import open_grid, standardise
from gpufusion.io.names import coordinate_roles, find_roles
from gpufusion.io.window import Window

Mask: TypeAlias = str | os.PathLike[str] | xr.DataArray | Mapping[str, Any]

# A global mask has a billion cells. This many are held at once.
_CELLS = 2**23
_ID_OPTION = "--lake-id (lake_id= in Python)"


@dataclass(frozen=True)
class Lake:
    box: tuple[float, float, float, float]
    contains: Callable[[np.ndarray], np.ndarray]  # points (n, 2) to booleans
    geographic: bool = True

    def water(self, data: xr.DataArray, label: str) -> np.ndarray:
        """Which locations of a standardised array lie in the lake, in the shape of one image."""
        if self.geographic and crs_of(data) is None:
            raise InputError(
                f"{label}: its map projection is unknown, and the lake is in degrees. Name it with "
                "--covariate-crs or --response-crs."
            )
        xy = positions(data)
        if self.geographic:
            xy = to_degrees(xy, data)
            xy[:, 0] = (xy[:, 0] - self.box[0] + 90) % 360 + self.box[0] - 90
        return self.contains(xy).reshape(data.shape[-1 if "location" in data.dims else -2 :])


def _from_outline(geojson: Mapping[str, Any], lake_id: int | None, label: str) -> Lake:
    import shapely

    try:
        features = geojson.get("features") or [geojson]
        if lake_id is not None:
            features = [
                f
                for f in features
                if str(lake_id)
                in map(
                    str,
                    [
                        f.get("id"),
                        *(
                            v
                            for k, v in (f.get("properties") or {}).items()
                            if k.lower().endswith("id")
                        ),
                    ],
                )
            ]
        shapes = [shapely.geometry.shape(feature.get("geometry", feature)) for feature in features]
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{label}: this is not a GeoJSON outline ({error}). Export it again."
        ) from error
    outline = shapely.union_all(shapely.make_valid([shape for shape in shapes if shape.area > 0]))
    if outline.is_empty:
        wanted = "" if lake_id is None else f" with the id {lake_id}"
        raise InputError(
            f"{label}: holds no polygon{wanted}. Give the lake's outline as a polygon."
        )
    if max(map(abs, outline.bounds)) > 360:
        raise InputError(f"{label}: the outline is not in degrees. Export it in EPSG:4326.")
    return Lake(outline.bounds, lambda xy: shapely.intersects_xy(outline, xy))


def _from_grid(mask: xr.DataArray, lake_id: int | None, window: Window, label: str) -> Lake:
    if "time" not in find_roles(mask.coords):
        mask = mask.assign_coords(time=np.datetime64("2000-01-01"))
    mask = Window(box=window.box, margin=1).cut(standardise(mask, label))
    if "location" in mask.dims or mask.sizes.get("time", 1) != 1:
        raise InputError(f"{label}: a lake mask must be one image. Select it.")
    mask = mask.isel(time=0, missing_dims="ignore")
    rows, columns, ids = [], [], set()
    step = max(_CELLS // max(mask.shape[1], 1), 1)
    for first in range(0, len(mask), step):
        block = mask[first : first + step].values
        row, column = np.nonzero(block > 0 if lake_id is None else block == lake_id)
        ids |= set(np.unique(block[row, column]).tolist())
        if len(ids) > 1:
            raise InputError(
                f"{label}: the mask holds several lakes. Choose one with {_ID_OPTION}."
            )
        rows.append(row + first)
        columns.append(column)
    if not ids:
        raise InputError(
            f"{label}: the mask has no cell of the lake. Check {_ID_OPTION} and --bbox."
        )

    cells = [np.concatenate(columns), np.concatenate(rows)]
    water = np.zeros([np.ptp(index) + 1 for index in cells], dtype=bool)
    water[cells[0] - cells[0].min(), cells[1] - cells[1].min()] = True
    whole = [mask[dim].values.astype(float) for dim in mask.dims[::-1]]
    axes = [
        pd.Index(axis[index.min() : index.max() + 1])
        for axis, index in zip(whole, cells, strict=True)
    ]
    half = [0.5001 * np.abs(np.diff(axis)).max(initial=0.0) for axis in whole]

    def contains(xy: np.ndarray) -> np.ndarray:
        i, j = (axes[k].get_indexer(xy[:, k], "nearest", tolerance=half[k]) for k in (0, 1))
        return (i >= 0) & (j >= 0) & water[i, j]

    box = (
        axes[0].min() - half[0],
        axes[1].min() - half[1],
        axes[0].max() + half[0],
        axes[1].max() + half[1],
    )
    return Lake(box, contains, geographic="lon" in mask.coords)


def _mask_variable(dataset: xr.Dataset, label: str) -> xr.DataArray:
    placed = [name for name, v in dataset.items() if coordinate_roles(find_roles(v.coords))]
    for word in ("lakeid", "lake_id", "mask", ""):
        if len(named := [name for name in placed if word in str(name).lower()]) == 1:
            return dataset[named[0]]
    raise InputError(f"{label}: cannot tell which variable is the mask. Name it mask or lake_id.")


def read_lake(mask: Mask | None, lake_id: int | None, window: Window) -> Lake | None:
    """The lake in a mask or outline. A large mask is searched in strips, within the box."""
    if mask is None:
        if lake_id is not None:
            raise InputError("A lake id needs the file that holds the ids. Set --lake-mask.")
        return None
    if isinstance(mask, xr.DataArray):
        return _from_grid(mask, lake_id, window, "the lake mask")
    if isinstance(mask, Mapping):
        return _from_outline(mask, lake_id, "the outline")
    path = Path(mask).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file. Give a NetCDF mask or a GeoJSON outline.")
    if path.suffix.lower() not in (".json", ".geojson"):
        with open_grid(path) as dataset:
            return _from_grid(_mask_variable(dataset, str(path)), lake_id, window, str(path))
    try:
        geojson = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: this is not GeoJSON ({error}). Export it again.") from error
    return _from_outline(geojson, lake_id, str(path))
