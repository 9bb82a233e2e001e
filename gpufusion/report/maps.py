"""Figures of the lake, at its true aspect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from gpufusion._errors import InputError
from gpufusion.io.crs import positions
from gpufusion.output.maps import space_sizes
from gpufusion.report.style import SIGNED, VALUES, label, log_ticks, plain

_LAND, _WHITE = "#e9e7e2", ListedColormap(["white"])
# More stations than this would hide the map.
MOST_MARKED = 100
# Left, right, bottom and top of a map, in inches.
_MARGINS = (0.85, 1.15, 0.55, 0.3)

Labelled = xr.DataArray | xr.Dataset


def scale(values: np.ndarray, colours: str = VALUES, logarithmic: bool = False) -> Normalize:
    """Limits that a few extremes do not stretch. Signed colours are centred on zero."""
    values = values[np.isfinite(values) & ((values > 0) | (not logarithmic))]
    if not values.size:
        return Normalize(0.0, 1.0)
    low, high = np.quantile(values, [0.01, 0.99] if values.size > 100 else [0, 1]).tolist()
    if colours == SIGNED:
        return Normalize(-(top := max(-low, high) or 1.0), top)
    margin = 0.05 * (abs(high) or 1.0) * (high - low <= 1e-9 * abs(high))
    return (LogNorm if logarithmic else Normalize)(low - margin, high + margin)


def edges(axis: np.ndarray) -> np.ndarray:
    """Of the cells whose centres these are."""
    return np.interp(
        np.arange(len(axis) + 1) + 0.5,
        np.arange(len(axis) + 2),
        np.pad(axis, 1, "reflect", reflect_type="odd"),
    )


class Frame(NamedTuple):
    """The box that a map shows."""

    names: tuple[str, str]
    box: np.ndarray  # (2, 2): the least and the greatest coordinates
    aspect: float  # the length of a unit north over that of a unit east
    gridded: bool
    units: str

    @classmethod
    def of(cls, data: Labelled) -> "Frame":
        names = ("lon", "lat") if "lon" in data.coords else ("x", "y")
        xy, gridded = positions(data), all(data.sizes.get(name, 0) > 1 for name in names)
        aspect = 1 / max(np.cos(np.radians(xy[:, 1].mean())), 0.05) if "lon" in names else 1.0
        box = np.stack([xy.min(axis=0), xy.max(axis=0)])
        if gridded:
            box = np.sort([edges(data[name].values.astype(float))[[0, -1]] for name in names]).T
        else:
            extent = np.ptp(xy, axis=0) * [1, aspect]
            longest = extent.max() or 0.01
            margin = np.maximum(0.07 * longest, (0.3 * longest - extent) / 2) / [1, aspect]
            box += [-margin, margin]
        return cls(names, box, aspect, gridded, str(data[names[0]].attrs.get("units", "")))

    def panels(self, count: int, columns: int) -> tuple[Figure, list[Axes]]:
        """With fixed margins, as automatic layouts clip the labels of axes with a fixed aspect."""
        (east, north), rows = self.box[1] - self.box[0], -(-count // columns)
        left, right, bottom, top = _MARGINS
        width = 5.4 if columns < 3 else 4.7
        inner = width - left - right
        tall = float(np.clip(inner * self.aspect * north / east, 1.3, 1.25 * inner))
        figure = Figure(figsize=(width * columns, (height := tall + bottom + top) * rows))
        corners = [
            (k % columns * width + left, (rows - 1 - k // columns) * height + bottom)
            for k in range(count)
        ]
        size = np.tile(figure.get_size_inches(), 2)
        return figure, [
            figure.add_axes(tuple(np.array([*corner, inner, tall]) / size)) for corner in corners
        ]

    def dress(self, axes: Axes, stations: Labelled | None = None) -> None:
        if stations is not None and len(xy := positions(stations)) <= MOST_MARKED:
            axes.scatter(
                xy[:, 0], xy[:, 1], s=22, facecolors="white", edgecolors="black", linewidths=0.9
            )
        titles = [plain(f"{name} ({self.units})" if self.units else name) for name in self.names]
        x, y = ("Longitude (°E)", "Latitude (°N)") if "lon" in self.names else titles
        axes.set(xlim=self.box[:, 0], ylim=self.box[:, 1], aspect=self.aspect, xlabel=x, ylabel=y)
        axes.locator_params(nbins=4, steps=[1, 2, 5])
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.set_facecolor(_LAND)


def colour_bar(axes: Axes, colours: str, norm: Normalize, text: str) -> None:
    place = axes.inset_axes((1.03, 0.0, 0.04, 1.0))
    axes.figure.colorbar(ScalarMappable(norm, colours), place, label=text)
    if isinstance(norm, LogNorm):
        log_ticks(place.yaxis)
    else:
        # Long numbers would push the label off the figure.
        place.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
        place.locator_params(axis="y", nbins=6)
        place.yaxis.set_offset_position("left")


class Layer(NamedTuple):
    values: xr.DataArray
    title: str = ""
    colours: str = VALUES
    norm: Normalize | None = None


def _one_image(values: xr.DataArray) -> xr.DataArray:
    space = space_sizes(values) if {"lon", "x"} & set(values.coords) else {}
    values = values.squeeze([k for k, size in values.sizes.items() if size == 1 and k not in space])
    if set(values.dims) != set(space) or not space:
        raise InputError(
            f"A map needs one value at each place, and these are over "
            f"{', '.join(map(str, values.dims)) or 'nothing'}. Select one date and band, as with "
            ".isel(time=0)."
        )
    return values.transpose(*space)


def layers(shown: Sequence[Layer], stations: Labelled | None = None, columns: int = 3) -> Figure:
    """A panel for each, over the same places. A gap is white if another panel has a value there."""
    columns = 2 if len(shown) == 4 else min(columns, len(shown))
    images = [_one_image(layer.values) for layer in shown]
    frame, water = Frame.of(images[0]), np.isfinite(images).any(axis=0)
    figure, grid = frame.panels(len(shown), columns)
    for axes, values, (_, title, colours, norm) in zip(grid, images, shown, strict=True):
        norm = norm or scale(values.values, colours)
        look = {"cmap": colours, "norm": norm, "rasterized": True}
        if frame.gridded:
            east, north = (values[name].values for name in frame.names)
            axes.pcolormesh(east, north, np.where(water, 0, np.nan), cmap=_WHITE, rasterized=True)
            axes.pcolormesh(east, north, values, **look)  # type: ignore[arg-type]
        else:
            size, few = float(np.clip(20_000 / values.size, 4, 110)), values.size <= MOST_MARKED
            outline = {"edgecolors": "black", "linewidths": 0.6 * few}
            east, north = positions(values).T
            axes.scatter(east, north, size, values.values.ravel(), **look, **outline)  # type: ignore[arg-type]
        frame.dress(axes, stations if frame.gridded else None)
        colour_bar(axes, colours, norm, label(values))
        axes.set_title(plain(title), fontsize="medium")
    return figure


def image(
    values: xr.DataArray,
    stations: Labelled | None = None,
    *,
    colours: str = VALUES,
    log: bool = False,
) -> Figure:
    """A map of one value at each pixel or station.

    Args:
        values: Such as ``maps["estimate"].isel(time=0)``, or any map from `gpufusion.explore`.
        stations: A source whose places are marked.
        colours: A matplotlib colour map. Its limits are the 1st and 99th percentiles.
        log: Use a logarithmic scale.

    Example:
        >>> lake = gf.simulate("lake")
        >>> gf.plot.image(lake.truth[200], lake.response, log=True).savefig("july.png")
    """
    return layers([Layer(values, "", colours, scale(values.values, colours, log))], stations)
