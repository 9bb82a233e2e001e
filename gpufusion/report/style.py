"""What the figures share. They never touch pyplot, so they need no display."""

import re

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from gpufusion._errors import InputError

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
)  # fmt: skip
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
VALUES, SPREAD, SIGNED, CYCLIC = "viridis", "cividis", "RdBu_r", "twilight"


def plain(text: object) -> str:
    """Users' text, which matplotlib must not take for mathematics."""
    return str(text).replace("$", r"\$")


def label(values: xr.DataArray, name: object = None) -> str:
    """The quantity and its units."""
    title = str(values.attrs.get("long_name", values.name or "value"))
    name = name or title.removeprefix("predictive mean of ").removeprefix("predictive median of ")
    units = re.sub(r"^\((.*)\)2$", r"\1, squared", str(values.attrs.get("units", "")))
    return plain(f"{name} ({units})" if units not in ("", "1") else name)


def spread_name(predictions: xr.Dataset | xr.DataArray) -> str:
    return "log_sd" if "log_sd" in predictions else "sd"


def day(time: object) -> str:
    return str(np.asarray(time))[:10]


def panels(
    count: int, columns: int, width: float, height: float, **shared: bool
) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` axes, each of about this size in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared).ravel().tolist()  # type: ignore[call-overload]
    for unused in grid[count:]:
        unused.remove()
    return figure, grid[:count]


def date_ticks(axis: Axis) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=9)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def log_ticks(axis: Axis) -> None:
    """Ticks in plain numbers, on a logarithmic axis."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6, 8)
    axis.set_major_locator(LogLocator(subs=steps))  # type: ignore[arg-type]
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def at_one_place(data: xr.Dataset | xr.DataArray, *dims: str) -> xr.Dataset | xr.DataArray:
    """The data over just ``dims``, which may be scalars so far."""
    data = data.squeeze([dim for dim in data.dims if dim not in dims and data.sizes[dim] == 1])
    data = data.expand_dims([dim for dim in dims if dim not in data.dims and dim in data.coords])
    if set(data.dims) != set(dims):
        raise InputError(
            f"This figure needs values over {' and '.join(dims)}, and these are over "
            f"{', '.join(map(str, data.dims)) or 'nothing'}. Select one place, as with "
            ".sel(lat=..., lon=..., method='nearest') or .isel(location=0)."
        )
    return data.transpose(*dims)
