"""Figures of one place: over time, over wavelength, and over both."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpufusion._errors import InputError
from gpufusion.report.style import (
    BLUE,
    SPREAD,
    VALUES,
    VERMILION,
    at_one_place,
    date_ticks,
    day,
    label,
    log_ticks,
    panels,
    spread_name,
)

_MOST_SPECTRA = 12


def _with_interval(axes: Axes, fused: xr.Dataset | xr.DataArray, dim: str) -> None:
    along = fused[dim].values
    axes.fill_between(
        along, fused["lower"], fused["upper"], color=BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(along, fused["estimate"], color=BLUE, label="Estimate")
    if "log_sd" in fused:
        axes.set_yscale("log")


def _observations(axes: Axes, source: xr.DataArray, dim: str, name: str) -> None:
    look = {"Covariate": {"marker": "x", "color": VERMILION}}.get(
        name, {"marker": "o", "color": "k"}
    )
    size = 4 if source.count() < 200 else 2
    axes.plot(source[dim].values, source.values, ls="", ms=size, label=name, **look)  # type: ignore[arg-type]


def _legend(figure: Figure) -> None:
    entries = {
        name: handle
        for axes in figure.axes
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)


def series(
    predictions: xr.Dataset,
    response: xr.DataArray | None = None,
    covariate: xr.DataArray | None = None,
) -> Figure:
    """One place's estimate and interval over time, with either source at that place.

    A covariate in other units than the estimate's gets an axis of its own.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.FRK().fit(samples, images)
        >>> here = fit.predict("1D", points={"lon": [10.70], "lat": [45.66]})
        >>> gf.plot.series(here).savefig("series.png")
    """
    fused, (figure, (axes,)) = at_one_place(predictions, "time"), panels(1, 1, 11.0, 3.2)
    _with_interval(axes, fused, "time")
    if covariate is not None:
        seen, (low, high) = at_one_place(covariate, "time"), axes.get_ylim()
        alike = covariate.attrs.get("units", "") == fused["estimate"].attrs.get("units", "")
        # Units are often left out, so the values must be alike as well.
        alike = alike and bool(seen.count()) and low < float(seen.median()) < high  # type: ignore[arg-type]
        side = axes if alike else axes.twinx()
        _observations(side, seen, "time", "Covariate")  # type: ignore[arg-type]
        if not alike:
            side.set_ylabel(label(covariate), color=VERMILION)
    if response is not None:
        _observations(axes, at_one_place(response, "time"), "time", "Observed")  # type: ignore[arg-type]
    axes.set_ylabel(label(fused["estimate"]))
    axes.margins(x=0.01)
    if "log_sd" in fused:
        log_ticks(axes.yaxis)
    date_ticks(axes.xaxis)
    _legend(figure)
    return figure


def spectra(
    predictions: xr.Dataset,
    response: xr.DataArray | None = None,
    covariate: xr.DataArray | None = None,
) -> Figure:
    """One place's spectra with their intervals, a panel a date, with either source on that date.

    Example:
        >>> lake = gf.simulate("spectra")
        >>> few = {"time": slice(40), "lon": slice(10, 14)}
        >>> fit = gf.NSD(n_spectral_basis=1).fit(lake.response[few], lake.covariate[few])
        >>> here = fit.predict("7D", points={"lon": [10.62], "lat": [45.6]})
        >>> gf.plot.spectra(here.isel(time=[0, 2])).savefig("spectra.png")
    """
    fused = at_one_place(predictions, "time", "wavelength")
    if fused.sizes["time"] > _MOST_SPECTRA:
        raise InputError(
            f"{fused.sizes['time']} dates are too many to draw. Select at most {_MOST_SPECTRA}, or "
            "use time_wavelength."
        )
    figure, grid = panels(fused.sizes["time"], 3, 3.8, 2.9, sharey=True)
    for axes, time in zip(grid, fused["time"].values, strict=True):
        _with_interval(axes, fused.sel(time=time), "wavelength")
        for name, source in (("Covariate", covariate), ("Observed", response)):
            if source is not None:
                seen = at_one_place(source, "time", "wavelength")
                for k in np.flatnonzero(seen["time"].values.astype("datetime64[D]") == time):
                    _observations(axes, seen.isel(time=k), "wavelength", name)  # type: ignore[arg-type]
        axes.set(title=day(time), xlabel="Wavelength (nm)")
    figure.supylabel(label(fused["estimate"]), fontsize="medium")
    _legend(figure)
    return figure


def time_wavelength(predictions: xr.Dataset) -> Figure:
    """One place's estimate and standard deviation, with time across and wavelength up.

    Example:
        >>> lake = gf.simulate("spectra")
        >>> few = {"time": slice(40), "lon": slice(10, 14)}
        >>> fit = gf.NSD(n_spectral_basis=1).fit(lake.response[few], lake.covariate[few])
        >>> here = fit.predict("7D", points={"lon": [10.62], "lat": [45.6]})
        >>> gf.plot.time_wavelength(here).savefig("surface.png")
    """
    fused = at_one_place(predictions, "wavelength", "time")
    (figure, grid) = panels(2, 1, 11.0, 2.8, sharex=True)
    names = ("estimate", spread_name(fused))
    for axes, name, colours in zip(grid, names, (VALUES, SPREAD), strict=True):
        values = fused[name]
        mesh = axes.pcolormesh(
            values["time"], values["wavelength"], values, cmap=colours, rasterized=True
        )
        figure.colorbar(mesh, label=label(values, None if name == "estimate" else name), pad=0.01)
        axes.set_ylabel("Wavelength (nm)")
    date_ticks(grid[-1].xaxis)
    return figure
