"""Figures of a fit. They never touch pyplot, so they need no display."""

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter


def _plain_log_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axis.set_major_formatter(ScalarFormatter())
    axis.set_minor_formatter(NullFormatter())


def map_figure(
    image: xr.DataArray, stations: xr.DataArray, label: str, colours: str, logarithmic: bool = False
) -> Figure:
    """One (lat, lon) image at its true aspect, with the stations marked."""
    figure = Figure(figsize=(6.0, 4.2), layout="compressed")
    axes = figure.subplots()
    norm = LogNorm() if logarithmic else None
    mesh = axes.pcolormesh(image["lon"], image["lat"], image, cmap=colours, norm=norm)
    axes.scatter(stations["lon"], stations["lat"], s=28, c="white", edgecolors="black")
    axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    axes.set_aspect(1 / np.cos(np.radians(float(image["lat"].mean()))))
    bar = figure.colorbar(mesh, label=label)
    if logarithmic:
        _plain_log_ticks(bar.ax.yaxis)
    return figure


def series_figure(
    fused: xr.Dataset, response: xr.DataArray, covariate: xr.DataArray, label: str
) -> Figure:
    """One place's fused series and interval, with both sources, on a logarithmic scale."""
    figure = Figure(figsize=(12.0, 3.8), layout="constrained")
    axes = figure.subplots()
    time = fused["time"]
    axes.fill_between(
        time, fused["lower"], fused["upper"], color="#0072B2", alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(time, fused["estimate"], color="#0072B2", label="Fused")
    axes.plot(covariate["time"], covariate, "x", color="#D55E00", ms=4, label="Satellite")
    axes.plot(response["time"], response, "o", color="black", ms=4, label="Samples")
    axes.set(yscale="log", ylabel=label)
    _plain_log_ticks(axes.yaxis)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes.margins(x=0.01)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
