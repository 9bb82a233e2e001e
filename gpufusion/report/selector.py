"""A result's maps, for a page's date selector."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.prepare.dates import to_days
from gpufusion.report.fits import covariate_of, response_of
from gpufusion.report.maps import MOST_MARKED, scale
from gpufusion.report.page import Section, Selector
from gpufusion.report.raster import Raster
from gpufusion.report.style import SPREAD, VALUES, day, label, spread_name

# Characters for all of a page's dates. The other figures take under 4 million more.
BUDGET = 14_000_000
_SIDE, _MOST_DATES = 400, 500
# A date this clear shows both what was seen and what was filled. One with samples may be so much
# further from that.
_BEST_CLEAR, _SAMPLED = 0.6, 0.3


def evenly(count: int, wanted: int) -> np.ndarray:
    """At most ``wanted`` indices below ``count``."""
    return np.unique(np.linspace(0, count - 1, max(min(count, wanted), 1)).round().astype(int))


class _Map(NamedTuple):
    title: str
    values: np.ndarray  # (dates, shown cells)
    colours: str
    norm: Normalize
    label: str


def _source(fit: Fit | FillFit, raster: Raster, days: np.ndarray, wavelength: float | None) -> _Map:
    """The dense source on these days."""
    if isinstance(fit, FillFit):
        source, cell = response_of(fit), fit._series.cell
    else:
        source, cell = covariate_of(fit), fit._problem.pixel_cell
    _, shown, rows = np.intersect1d(raster.cells, cell, return_indices=True)
    _, dates, columns = np.intersect1d(days, source.days, return_indices=True)
    array = source.array(rows, wavelength)
    values = np.full((len(days), len(raster.cells)), np.nan, np.float32)
    values[np.ix_(dates, shown)] = array.values[columns]
    norm = scale(values, logarithmic=source.transform == "log")
    several = isinstance(fit, Fit) and len(fit._problem.layers) > 1
    return _Map(
        "The first covariate" if several else "Covariate", values, VALUES, norm, label(array)
    )


def _stored(root: xr.Dataset, raster: Raster, dates: np.ndarray) -> list[_Map]:
    name = spread_name(root)
    estimate, spread = (raster.read(root[k], dates) for k in ("estimate", name))
    norm = scale(estimate, logarithmic=name == "log_sd")
    text = "sd of the logarithm" if name == "log_sd" else label(root[name], "sd")
    return [
        _Map("Estimate", estimate, VALUES, norm, label(root["estimate"])),
        _Map("Standard deviation of a new observation", spread, SPREAD, scale(spread), text),
    ]


def _within_budget(images: list[list[str]]) -> np.ndarray:
    """The dates to keep, of each map's ``images``."""
    sizes = np.array([list(map(len, series)) for series in images]).sum(axis=0)
    kept = np.arange(len(sizes))
    while len(kept) > 1 and sizes[kept].sum() > BUDGET:
        kept = evenly(len(sizes), int(0.97 * len(kept) * BUDGET / sizes[kept].sum()))
    return kept


def maps_section(root: xr.Dataset, fit: Fit | FillFit | None, wavelength: float | None) -> Section:
    """Of a result's lazy root. Spectra need a ``wavelength`` that is among its own."""
    notes = ["Every date shares one scale, from the 1st to the 99th percentile."]
    if "wavelength" in root.dims:
        root = root.sel(wavelength=wavelength)
        notes.insert(0, f"At {wavelength:g} nm.")
    raster, total = Raster.of(root, _SIDE), root.sizes["time"]
    dates = evenly(total, min(_MOST_DATES, BUDGET // len(raster.cells)))
    maps, days = _stored(root, raster, dates), to_days(root["time"].values[dates])
    water, stations = np.isfinite(maps[0].values[0]), None
    source = None if fit is None else _source(fit, raster, days, wavelength)
    # The page opens on the date with the most merit.
    merit = np.zeros(len(dates))
    if source is not None and np.isfinite(source.values).any():
        notes.append("White is water with no value.")
        merit -= np.abs(np.isfinite(source.values).sum(axis=1) / water.sum() - _BEST_CLEAR)
        observed = maps[0]._replace(title="Observed", values=source.values)
        maps = [observed, *maps] if isinstance(fit, FillFit) else [*maps, source]
    if isinstance(fit, Fit):
        response = response_of(fit)
        merit += _SAMPLED * np.isin(days, response.days)
        if raster.frame.gridded and len(response.xy) <= MOST_MARKED:
            stations = response.array(np.arange(len(response.xy)))
            notes.append("Circles are the response's sites.")
    images = [raster.paint(m.values, water, m.colours, m.norm) for m in maps]
    if len(kept := _within_budget(images)) < total:
        notes.append(f"To keep the page small, it holds {len(kept)} of the {total} dates.")
    layers = [
        raster.layer(m.title, [series[k] for k in kept], m.colours, m.norm, m.label, stations)
        for m, series in zip(maps, images, strict=True)
    ]
    times = [day(time) for time in root["time"].values[dates[kept]]]
    selector = Selector(times, int(merit[kept].argmax()), layers)
    return Section("Maps", [" ".join(notes)], selector=selector)
