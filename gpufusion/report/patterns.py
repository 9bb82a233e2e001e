"""Figures of a filled series, and of principal components."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpufusion._errors import InputError
from gpufusion.output.maps import Z95
from gpufusion.prepare.dates import Date, listed_days, to_days
from gpufusion.report.maps import Layer, layers, scale
from gpufusion.report.style import (
    BLUE,
    SIGNED,
    SPREAD,
    VALUES,
    date_ticks,
    day,
    panels,
    spread_name,
)

_MOST_COMPONENTS = 6


def _on_date(data: xr.DataArray, date: Date) -> xr.DataArray:
    wanted = listed_days([date])[0]
    if not (index := np.flatnonzero(to_days(data["time"].values) == wanted)).size:
        raise InputError(f"There is no image on {date}. Choose one of the source's filled dates.")
    return data.isel(time=index).mean("time", keep_attrs=True)


def before_after(source: xr.DataArray, filled: xr.Dataset, date: Date) -> Figure:
    """One date's image, its fill on the same scale, and the fill's standard deviation.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.SSFPCA(transform="log").fit(images)
        >>> gf.plot.before_after(images, fit.fill(), "2021-01-14").savefig("filled.png")
    """
    name = spread_name(filled)
    before, after, spread = (_on_date(v, date) for v in (source, filled["estimate"], filled[name]))
    norm = scale(after.values, logarithmic=name == "log_sd")
    return layers(
        [
            Layer(before.assign_attrs(after.attrs), f"Observed on {day(date)}", VALUES, norm),
            Layer(after, "Filled", VALUES, norm),
            Layer(spread.assign_attrs(long_name=name), "Standard deviation", SPREAD),
        ]
    )


def leading(patterns: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The first components, each with a title."""
    parts = [patterns.sel(component=k) for k in patterns["component"].values[:_MOST_COMPONENTS]]
    return [
        (f"Component {int(part['component'])}: {float(part['explained_variance']):.1%}", part)
        for part in parts
    ]


def eigenimages(patterns: xr.Dataset) -> Figure:
    """The first six of a fit's ``patterns`` or of `image_pca`, with their shares of variance.

    Example:
        >>> images = gf.simulate("lake").covariate[:20]
        >>> gf.plot.eigenimages(gf.explore.image_pca(images, 2)).savefig("patterns.png")
    """
    return layers([Layer(part["eigenimage"], title, SIGNED) for title, part in leading(patterns)])


def scores(patterns: xr.Dataset) -> Figure:
    """Those components' scores over time, with 95% intervals where they have them.

    Example:
        >>> images = gf.simulate("lake").covariate[:20]
        >>> gf.plot.scores(gf.explore.image_pca(images, 2)).savefig("scores.png")
    """
    parts = leading(patterns)
    figure, grid = panels(len(parts), 2, 5.5 if len(parts) > 1 else 11.0, 1.9)
    for axes, (title, part) in zip(grid, parts, strict=True):
        time, score = part["time"].values, part["score"].values
        if "score_sd" in part:
            half = Z95 * part["score_sd"].values
            axes.fill_between(time, score - half, score + half, color=BLUE, alpha=0.2, lw=0)
        axes.axhline(0, color="grey", lw=0.6)
        axes.plot(time, score, ".-", color=BLUE, lw=0.8, ms=3)
        axes.set_title(title, fontsize="medium")
        axes.set_ylabel("Score")
        date_ticks(axes.xaxis)
    return figure
