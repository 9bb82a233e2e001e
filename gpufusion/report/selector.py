"""A result's maps, for a page's date selector."""

import numpy as np
import xarray as xr

from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.prepare.dates import to_days
from gpufusion.report.fits import covariate_of, nearest_band, response_of
from gpufusion.report.maps import scale
from gpufusion.report.page import Section, Selector
from gpufusion.report.raster import Raster
from gpufusion.report.style import SPREAD, VALUES, day, label, spread_name

# Characters for all of a page's dates. The other figures take under 4 million more.
BUDGET = 14_000_000
_SIDE, _MOST_DATES = 400, 500


def evenly(count: int, wanted: int) -> np.ndarray:
    """At most ``wanted`` indices below ``count``."""
    return np.unique(np.linspace(0, count - 1, max(min(count, wanted), 1)).round().astype(int))


def _source(
    fit: Fit | FillFit, raster: Raster, days: np.ndarray, wavelength: float | None
) -> tuple[np.ndarray, xr.DataArray]:
    """The dense source at the shown cells (dates, n), and a sample of it for its label."""
    if isinstance(fit, FillFit):
        own, cell = response_of(fit), fit._series.cell
    else:
        own, cell = covariate_of(fit), fit._problem.pixel_cell
    _, shown, rows = np.intersect1d(raster.cells, cell, return_indices=True)
    _, dates, columns = np.intersect1d(days, own.days, return_indices=True)
    values = (
        own.values if own.bands is None else own.values[:, :, nearest_band(own.bands, wavelength)]
    )
    own = own._replace(
        values=values[np.ix_(rows, columns)], days=own.days[columns], bands=None, xy=own.xy[rows]
    )
    found, array = (
        np.full((len(days), len(raster.cells)), np.nan, np.float32),
        own.array(np.arange(len(rows))),
    )
    found[np.ix_(dates, shown)] = array.values
    return found, array.assign_attrs(logged=own.transform == "log")


def maps_section(root: xr.Dataset, fit: Fit | FillFit | None, wavelength: float | None) -> Section:
    """Of a result's lazy root. For spectra, at the band nearest to ``wavelength``."""
    section, raster, name = Section("Maps"), Raster.of(root, _SIDE), spread_name(root)
    if "wavelength" in root.dims:
        root = root.isel(wavelength=nearest_band(root["wavelength"].values, wavelength))
        section.paragraphs.append(f"At {(wavelength := float(root['wavelength'])):g} nm.")
    total = root.sizes["time"]
    dates = evenly(total, min(_MOST_DATES, BUDGET // len(raster.cells)))
    estimate, spread = (raster.read(root[k], dates) for k in ("estimate", name))
    water, norm = np.isfinite(estimate[0]), scale(estimate, logarithmic=name == "log_sd")
    text, stations, merit = label(root["estimate"]), None, np.zeros(len(dates))
    sd = "sd of the logarithm" if name == "log_sd" else label(root[name], "sd")
    shown = [
        ("Estimate", estimate, VALUES, norm, text),
        ("Standard deviation of a new observation", spread, SPREAD, scale(spread), sd),
    ]
    if fit is not None:
        source, sample = _source(fit, raster, to_days(root["time"].values[dates]), wavelength)
        clear = np.isfinite(source).sum(axis=1) / max(water.sum(), 1)
        # Open on a date that shows both what was seen and what was filled.
        merit = -np.abs(clear - 0.6)
        if isinstance(fit, FillFit):
            shown.insert(0, ("Observed", source, VALUES, norm, text))
        else:
            own = response_of(fit)
            stations = own.array(np.arange(min(len(own.xy), 101)))
            merit += 0.3 * np.isin(to_days(root["time"].values[dates]), own.days)
            if clear.any():
                own_norm = scale(source, logarithmic=sample.attrs["logged"])
                shown.append(("Covariate", source, VALUES, own_norm, label(sample)))
    images = [
        [raster.paint(image, water, colours, norm) for image in values]
        for _, values, colours, norm, _ in shown
    ]
    sizes, kept = (
        np.array([list(map(len, own)) for own in images]).sum(axis=0),
        np.arange(len(dates)),
    )
    while len(kept) > 1 and sizes[kept].sum() > BUDGET:
        kept = evenly(len(dates), int(0.97 * len(kept) * BUDGET / sizes[kept].sum()))
    layers = [
        raster.layer(title, [own[k] for k in kept], colours, norm, text, stations)
        for (title, _, colours, norm, text), own in zip(shown, images, strict=True)
    ]
    times = [day(time) for time in root["time"].values[dates[kept]]]
    section.selector = Selector(times, int(merit[kept].argmax()), layers)
    notes = ["Every date shares one scale, from the 1st to the 99th percentile."]
    notes += ["White is water with no value."] * (len(shown) > 2)
    notes += ["Circles are the response's sites."] * (
        stations is not None and raster.frame.gridded and stations.sizes["location"] <= 100
    )
    if len(kept) < total:
        notes.append(f"To keep the page small, it holds {len(kept)} of the {total} dates.")
    section.paragraphs = [" ".join(section.paragraphs + notes)]
    return section
