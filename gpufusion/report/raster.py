"""Maps as small palette images, so that one page can hold hundreds of dates."""

import io
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image
from scipy.spatial import KDTree

from gpufusion.io.crs import positions
from gpufusion.prepare.geometry import spacing
from gpufusion.report.maps import Frame, Labelled, colour_bar, edges
from gpufusion.report.page import Layer, as_png, embedded

# The palette's last two entries.
_GAP, _LAND = 254, 255
# A station's radius in pixels is at least this, so that it shows in a thumbnail.
_LEAST_DOT = 2.5
# Values that are read at once, and that are given their colours at once.
_READ, _PAINTED = 2**23, 2**20


def _nearest(axis: np.ndarray, count: int) -> np.ndarray:
    """The cell under each of ``count`` equal steps along an axis, from low to high."""
    order = np.argsort(axis)
    bounds = edges(axis[order].astype(float))
    return order[
        np.searchsorted(bounds, np.linspace(bounds[0], bounds[-1], 2 * count + 1)[1::2]) - 1
    ]


class Raster(NamedTuple):
    frame: Frame
    cells: np.ndarray  # (n,): the flat positions that are shown, ascending
    lookup: np.ndarray  # (height, width): into those, or -1

    @classmethod
    def of(cls, layout: Labelled, side: int, square: bool = False) -> "Raster":
        """At most ``side`` pixels along an axis. Unless ``square``, they may be a grid's own."""
        frame = Frame.of(layout)
        extent = (frame.box[1] - frame.box[0]) * [1, frame.aspect]
        shape = np.maximum(side * extent / extent.max(), 1).astype(int)
        if frame.gridded:
            x, y = (layout[name].values for name in frame.names)
            for k, axis in enumerate((x, y)):
                even = np.ptp(np.diff(axis)) < 0.2 * np.abs(np.diff(axis)).min()
                shape[k] = len(axis) if even and len(axis) <= side and not square else shape[k]
            cell = _nearest(y, shape[1])[::-1, None] * len(x) + _nearest(x, shape[0])
        else:
            points = (positions(layout) - frame.box[0]) / (frame.box[1] - frame.box[0]) * shape
            # Many places are pixels in a table, and should touch.
            radius = (
                max(0.75 * spacing(points), 1.5)
                if len(points) > 100
                else max(side / 36, _LEAST_DOT)
            )
            centres = np.indices(shape).T[::-1] + 0.5
            distance, cell = KDTree(points).query(centres)
            cell[distance > radius] = -1
        cells = np.unique(cell[cell >= 0])
        return cls(frame, cells, np.where(cell >= 0, np.searchsorted(cells, cell), -1))

    def read(self, variable: xr.DataArray, dates: np.ndarray) -> np.ndarray:
        """The shown cells (dates, n) of a lazy (time, space...) variable, a block at a time."""
        values, rows = np.empty((len(dates), len(self.cells)), np.float32), variable.shape[1]
        width, span = variable[0, 0].size, variable[dates[0] : dates[-1] + 1]
        for first in range(0, rows, step := max(_READ // (width * len(span)), 1)):
            shown = slice(*np.searchsorted(self.cells, [first * width, (first + step) * width]))
            block = span[:, first : first + step].values.reshape(len(span), -1)
            values[:, shown] = block[np.ix_(dates - dates[0], self.cells[shown] - first * width)]
        return values

    def paint(
        self, values: np.ndarray, water: np.ndarray, colours: str, norm: Normalize
    ) -> list[str]:
        """An image of each row of ``values`` (dates, n).

        Gaps in the ``water`` (n,) are white, and land is clear.
        """
        shades = colormaps[colours](np.linspace(0, 1, _GAP), bytes=True)[:, :3]
        palette, empty = shades.tobytes() + b"\xff" * 6, np.where(water, _GAP, _LAND)
        images = []
        for run in np.array_split(values, values.size // _PAINTED + 1):
            scaled = norm(np.ma.masked_invalid(run.ravel()))
            level = np.ma.filled(scaled, np.nan).reshape(run.shape).clip(0, 1) * (_GAP - 1)
            for entries in np.where(np.isfinite(level), level.round(), empty):
                image = Image.fromarray(np.append(entries, _LAND).astype(np.uint8)[self.lookup])
                image.putpalette(palette)
                buffer = io.BytesIO()
                image.save(buffer, "png", transparency=_LAND)
                images.append(embedded(buffer.getvalue()))
        return images

    def layer(
        self, title: str, images: list[str], colours: str, norm: Normalize, text: str,
        stations: Labelled | None,
    ) -> Layer:  # fmt: skip
        """The ``images`` with see-through axes to lay over them."""
        figure, (axes,) = self.frame.panels(1, 1)
        self.frame.dress(axes, stations)
        colour_bar(axes, colours, norm, text)
        for clear in (figure, axes):
            clear.patch.set_visible(False)
        over = embedded(as_png(figure))
        left, bottom, width, height = 100 * np.array(axes.get_position().bounds)
        return Layer(title, over, (left, 100 - bottom - height, width, height), images)
