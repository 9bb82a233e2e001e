"""What a mask calls water, kept with the array that it cut.

Values alone cannot tell land from water that was never seen. So the array gets the lake's cells as
an attribute, which is text and so can be saved with it.
"""

import base64
import io
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gpufusion.io.crs import GEOGRAPHIC, crs_of, near_longitude, positions, reproject
from gpufusion.io.lake import Lake, cell_reach

LAKE_CELLS = "lake_cells"
# A table has no cells, so the lake is drawn on about this many.
_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Outline:
    """A lake as a grid of water and land, in the coordinates of the array that carries it."""

    x: np.ndarray  # (columns,)
    y: np.ndarray  # (rows,)
    water: np.ndarray  # (rows, columns)

    @classmethod
    def on_grid(cls, array: xr.DataArray, water: np.ndarray) -> "Outline":
        y, x = (array[dim].values.astype(float) for dim in array.dims[-2:])
        return cls(x, y, water)

    @classmethod
    def around(cls, table: xr.DataArray, lake: Lake) -> "Outline":
        table_crs, (west, south, east, north) = crs_of(table), lake.box
        corners = reproject(
            np.array(np.meshgrid([west, east], [south, north])).reshape(2, -1).T,
            lake.crs,
            table_crs,
        )
        if table_crs == GEOGRAPHIC:
            corners[:, 0] = near_longitude(corners[:, 0], positions(table)[0, 0])
        low, size = corners.min(axis=0), np.ptp(corners, axis=0)
        step = max(np.sqrt(size.prod() / _CELLS), size.max() / _CELLS, 1e-12)
        x, y = (low[k] + np.arange(step / 2, size[k] + step, step) for k in (0, 1))
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])
        return cls(x, y, lake.holds(points, table_crs).reshape(len(y), len(x)))

    def attach(self, array: xr.DataArray) -> xr.DataArray:
        buffer = io.BytesIO()
        for part in (self.x, self.y, np.packbits(self.water)):
            np.save(buffer, part)
        return array.assign_attrs(
            {LAKE_CELLS: base64.b64encode(zlib.compress(buffer.getvalue())).decode()}
        )

    @classmethod
    def of(cls, array: xr.DataArray) -> "Outline | None":
        """The one that was attached, if any."""
        if not (text := array.attrs.get(LAKE_CELLS)):
            return None
        buffer = io.BytesIO(zlib.decompress(base64.b64decode(text)))
        x, y, bits = (np.load(buffer) for _ in range(3))
        return cls(
            x, y, np.unpackbits(bits, count=len(y) * len(x)).reshape(len(y), -1).astype(bool)
        )

    @property
    def cells(self) -> np.ndarray:
        """The centres (k, 2) of the cells of water."""
        rows, columns = np.nonzero(self.water)
        return np.column_stack([self.x[columns], self.y[rows]])

    def contains(self, xy: np.ndarray) -> np.ndarray:
        """Which of these points (n, 2) lie in a cell of water."""
        column, row = (
            pd.Index(axis).get_indexer(along, "nearest", tolerance=cell_reach(axis))
            for axis, along in zip((self.x, self.y), xy.T, strict=True)
        )
        return np.asarray((column >= 0) & (row >= 0) & self.water[row, column])
