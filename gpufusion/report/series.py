"""A result at a few places: its series, and its spectra."""

import numpy as np
import xarray as xr

from gpufusion.bases.knots import covering_knots
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.io.crs import positions
from gpufusion.output.maps import space_sizes
from gpufusion.prepare.dates import to_days, to_times
from gpufusion.prepare.source import any_band
from gpufusion.prepare.wavelengths import Wavelengths
from gpufusion.report import curves
from gpufusion.report.fits import covariate_of, nearest_band, response_of
from gpufusion.report.page import Panel, Section
from gpufusion.report.selector import evenly

_PLACES, _SERIES_DATES, _SPECTRA, _FINE_BANDS = 4, 600, 6, 80


def _far_apart(xy: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The indices of a few places, far apart, among those with the most values."""
    rows = (
        np.flatnonzero(count >= np.median(count)) if len(xy) > 2 * _PLACES else np.arange(len(xy))
    )
    return np.unique(
        [
            rows[(xy[rows] == knot).all(axis=1).argmax()]
            for knot in covering_knots(xy[rows], _PLACES)
        ]
    )


def _place(name: object, xy: np.ndarray) -> str:
    where = "{:.6g}, {:.6g}".format(*xy)
    return f"{name} ({where})" if name else f"At {where}"


def stored_series(root: xr.Dataset, fit: FillFit | None, wavelength: float | None) -> list[Section]:
    """From the maps in the file."""
    space, section, spectra = space_sizes(root), Section("Series"), Section("Spectra")
    if fit is None:
        first = root["estimate"].isel(time=0, wavelength=0, missing_dims="ignore")
        cell = np.flatnonzero(first.notnull())
        xy, count = positions(root)[cell], np.ones(len(cell))
    else:
        cell = fit._series.cell
        xy = fit._series.xy
        count = fit._series.seen.sum(axis=1)
    for row in _far_apart(xy, count):
        here = root.isel(
            dict(zip(space, np.unravel_index(cell[row], tuple(space.values())), strict=True))
        ).load()
        title, note = _place(here["location"].item() if "location" in space else "", xy[row]), ""
        if "wavelength" in here.dims:
            shown = here.isel(time=evenly(here.sizes["time"], 3))
            spectra.panels.append(Panel(title, "", curves.spectra(shown)))
            here = here.isel(wavelength=nearest_band(here["wavelength"].values, wavelength))
            note = f"At {float(here['wavelength']):g} nm."
        observed = None if fit is None else response_of(fit).array(np.array([row]), wavelength)
        section.panels.append(Panel(title, note, curves.series(here, observed)))
    return [section, spectra] if spectra.panels else [section]


def _at_sites(
    fit: Fit, sites: np.ndarray, days: np.ndarray, wavelengths: Wavelengths | None
) -> xr.Dataset:
    points = dict(zip(fit._problem.geometry.axes, fit._problem.site_xy[sites].T, strict=True))
    return fit.predict(to_times(days), points=points, wavelengths=wavelengths, backend="numpy")


def _spectra(fit: Fit, site: np.ndarray, days: np.ndarray, title: str) -> Section:
    """At one ``site`` (1,), on dates that both sources saw if there are enough."""
    problem = fit._problem
    assert problem.wavelength_span is not None
    here = _at_sites(fit, site, days, np.linspace(*problem.wavelength_span, _FINE_BANDS))
    sources = response_of(fit).array(site), covariate_of(fit).array(problem.site_pixel[site])
    sampled, imaged = (
        np.isin(days, to_days(z.dropna("time", how="all")["time"].values)) for z in sources
    )
    both = sampled & imaged
    dates = np.flatnonzero(both if both.sum() >= _SPECTRA else sampled | ~sampled.any())
    shown = here.isel(time=dates[evenly(len(dates), _SPECTRA)])
    panels = [
        Panel(title, "On dates with data.", curves.spectra(shown, *sources)),
        Panel("Time against wavelength", "At the same place.", curves.time_wavelength(here)),
    ]
    return Section("Spectra", panels=panels)


def predicted_series(fit: Fit, wavelength: float | None) -> list[Section]:
    """At the response's own sites, and between its dates."""
    problem, response, covariate = fit._problem, response_of(fit), covariate_of(fit)
    every = np.arange(problem.start, problem.stop + 1)
    days = np.union1d(*(some[evenly(len(some), _SERIES_DATES)] for some in (every, response.days)))
    band, note = None, ""
    if response.bands is not None:
        band = float(response.bands[nearest_band(response.bands, wavelength)])
        other = problem.bands("covariate")[nearest_band(problem.bands("covariate"), band)]
        note = f"At {band:g} nm, with the covariate at {other:g} nm."
    sites = _far_apart(response.xy, any_band(np.isfinite(response.values)).sum(axis=1))
    predicted = _at_sites(fit, sites, days, None if band is None else [band])
    section = Section("Series", ["The interval is for a new observation of the response."])
    if len(problem.layers) > 1:
        section.paragraphs[0] += f" Of the covariates, {covariate.attrs['name']} is shown."
    for k, site in enumerate(sites[:, None]):
        title = _place(problem.site_name[site][0], response.xy[site][0])
        sources = response.array(site, band), covariate.array(problem.site_pixel[site], band)
        figure = curves.series(predicted.isel(location=[k]), *sources)
        section.panels.append(Panel(title, note, figure))
    if problem.spectral:
        return [section, _spectra(fit, sites[:1], days, section.panels[0].title)]
    return [section]
