"""Figures that test a fit: its chains and its residuals."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from gpufusion import explore
from gpufusion._errors import InputError
from gpufusion._progress import quiet
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.mcmc.diagnostics import MONITORED, monitored_rows
from gpufusion.output.maps import Z95
from gpufusion.report.fits import standardised_residuals
from gpufusion.report.style import BLUE, COLOURS, VERMILION, label, panels, plain

_MOST_POINTS, _MOST_DRAWS, _MOST_TRACES = 5000, 500, 9
_MARKERS = "osD^vP"


def _draw_variogram(axes: Axes, variogram: xr.Dataset) -> None:
    if "time" in variogram.dims:
        raise InputError("There is a variogram for each date. Select one, as with .isel(time=0).")
    directed = "direction" in variogram.dims
    parts = (
        [variogram.sel(direction=k) for k in variogram["direction"].values]
        if directed
        else [variogram]
    )
    for k, whole in enumerate(parts):
        part, colour = whole.isel(bin=whole["pairs"].values > 0), COLOURS[k % len(COLOURS)]
        x, name = part["distance"], f"{float(part['direction']):g}°" if directed else "Observed"
        if "lower" in part and not directed:
            axes.fill_between(x, part["lower"], part["upper"], color="0.85", label="Shuffled, 95%")
        axes.plot(x, part["semivariance"], _MARKERS[k % 6], color=colour, ms=4, label=name)
        axes.plot(x, part["fitted"], color=colour, lw=1, label=None if directed else "Fitted")
    axes.set(xlabel="Distance (km)", ylabel=label(variogram["semivariance"], "Semivariance"))
    axes.set(xlim=(0, None), ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend(frameon=False, fontsize="small", ncols=2 if directed else 1)


def variogram(found: xr.Dataset) -> Figure:
    """The result of `gpufusion.explore.variogram`, with its envelope or its directions.

    Example:
        >>> images = gf.simulate("lake").covariate[:5]
        >>> gf.plot.variogram(gf.explore.variogram(images)).savefig("variogram.png")
    """
    figure, (axes,) = panels(1, 1, 5.4, 3.2)
    _draw_variogram(axes, found)
    return figure


def _likelihood(fit: FillFit) -> Figure:
    figure, (axes,) = panels(1, 1, 5.4, 2.8)
    axes.plot(fit.patterns["log_likelihood"], ".-", color=BLUE)
    axes.set(xlabel="Iteration", ylabel="Observed log-likelihood")
    axes.locator_params("x", integer=True)
    return figure


def traces(fit: Fit | FillFit) -> Figure:
    """Each chain's draws of the three fused values and the six precisions with the worst R-hat.

    For a filled series, the log-likelihood by iteration.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.SSFPCA(transform="log").fit(images)
        >>> gf.plot.traces(fit).savefig("traces.png")
    """
    if isinstance(fit, FillFit):
        return _likelihood(fit)
    table, posterior = fit.diagnostics.sort_values("rhat", ascending=False), fit.posterior
    fused = monitored_rows(table)
    names = [*table.index[fused][:3], *table.index[~fused]][:_MOST_TRACES]
    figure, grid = panels(len(names), 3, 3.7, 1.8, sharex=True)
    for axes, name in zip(grid, names, strict=True):
        variable, _, index = name.rstrip("]").partition("[")
        draws = np.atleast_3d(posterior[variable].values)[:, :, int(index or 0)]
        shown = np.arange(0, draws.shape[1], draws.shape[1] // _MOST_DRAWS + 1)
        axes.set_prop_cycle(color=COLOURS)
        axes.plot(shown, draws[:, shown].T, lw=0.4, alpha=0.8)
        title = f"{name.replace(MONITORED, 'fused value')}: R-hat {table.loc[name, 'rhat']:.3f}"
        axes.set_title(plain(title), fontsize="small")
    figure.supxlabel("Draw", fontsize="medium")
    return figure


def _quantiles(axes: Axes, z: np.ndarray) -> None:
    shares = (np.arange(count := min(len(z), _MOST_POINTS)) + 0.5) / count
    axes.plot(ndtri(shares), np.quantile(z, shares, method="hazen"), ".", color=BLUE, ms=3)
    axes.axline((0, float(np.median(z))), slope=float(z.std()), color=VERMILION, lw=1)
    axes.set(xlabel="Normal quantile", ylabel="Standardised residual")


def _autocorrelation(axes: Axes, memory: xr.Dataset) -> None:
    memory = memory.isel(lag=memory["pairs"].values > 3)
    lag, limit = memory["lag"].values, Z95 / np.sqrt(memory["pairs"].values)
    axes.fill_between(lag, -limit, limit, color="0.85")
    axes.vlines(lag, 0, memory["autocorrelation"], color=BLUE)
    axes.plot(lag, memory["autocorrelation"], "o", color=BLUE, ms=4)
    axes.axhline(0, color="grey", lw=0.6)
    axes.set(xlabel="Lag (days)", ylabel="Autocorrelation", ylim=(-1, 1))


def residuals(fit: Fit | FillFit, wavelength: float | None = None) -> Figure:
    """Standardised residuals against the estimate, and their QQ, autocorrelation and variogram.

    The fit has seen these values, so they are smaller than its errors on new ones. For spectra,
    they are at the response's band nearest to ``wavelength``, or at its middle one.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> fit = gf.FRK().fit(samples, images)
        >>> gf.plot.residuals(fit).savefig("residuals.png")
    """
    z, estimate = standardised_residuals(fit, wavelength)
    figure, grid = panels(4, 2, 5.4, 2.9)
    seen = np.isfinite(z.values)
    shown = np.random.default_rng(0).permutation(int(seen.sum()))[:_MOST_POINTS]
    faint = float(np.clip(500 / len(shown), 0.2, 1))
    grid[0].plot(
        estimate.values[seen][shown], z.values[seen][shown], ".", color=BLUE, ms=3, alpha=faint
    )
    grid[0].axhline(0, color=VERMILION, lw=1)
    grid[0].set(xlabel=label(estimate), ylabel="Standardised residual")
    _quantiles(grid[1], z.values[seen])
    pooled: list[tuple[Callable, Callable, str]] = [
        (explore.autocorrelation, _autocorrelation, "dates for an autocorrelation"),
        (
            lambda values: explore.variogram(values, bins=8, permutations=39, max_places=300),
            _draw_variogram,
            "places for a variogram",
        ),
    ]
    for axes, (statistic, draw, lack) in zip(grid[2:], pooled, strict=True):
        try:
            with quiet():
                draw(axes, statistic(z))
        except InputError:
            axes.text(0.5, 0.5, f"Too few {lack}", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
    return figure
