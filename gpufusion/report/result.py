"""The page of one result."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from gpufusion._load import load_if_fitted
from gpufusion.bases.knots import covering_knots
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.io.crs import positions
from gpufusion.io.grids import open_grid
from gpufusion.mcmc.diagnostics import (
    MAX_GEWEKE,
    MAX_RHAT,
    MIN_ESS,
    describe,
    monitored_rows,
    shortfalls,
)
from gpufusion.prepare.dates import describe_span, to_days, to_times
from gpufusion.prepare.maps import space_sizes
from gpufusion.prepare.source import any_band
from gpufusion.report import checks, curves, patterns
from gpufusion.report.fits import covariate_of, nearest_band, quiet, response_of
from gpufusion.report.maps import Layer, layers
from gpufusion.report.page import Panel, Section, Table
from gpufusion.report.selector import evenly, maps_section

_PLACES, _SERIES_DATES, _SPECTRA = 4, 600, 6
_MODELS = {
    "nsd": "NSD",
    "downscaler": "The downscaler",
    "frk": "Fixed rank kriging",
    "ssfpca": "SS-FPCA",
    "mmfpca": "MM-FPCA",
}


def _spread_out(xy: np.ndarray, count: np.ndarray) -> np.ndarray:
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


def _overview(root: xr.Dataset, fit: Fit | FillFit | None) -> Section:
    settings, days = json.loads(root.attrs["settings"]), to_days(root["time"].values)
    places = " x ".join(map(str, space_sizes(root).values()))
    text = (
        f"{_MODELS[settings['model']]}, with the {settings['preset']} preset. The result has "
        f"{len(days)} date(s), {describe_span(days[0], days[-1])}, at {places} place(s)."
    )
    section = Section("Summary", [text])
    if not root.attrs["converged"]:
        section.alerts.append("This fit has not converged. Do not rely on it.")
    if fit is None:
        section.paragraphs.append(
            "This file holds predictions alone. The fit's own file has the checks."
        )
    else:
        sources = (
            {"Source": response_of(fit)}
            if isinstance(fit, FillFit)
            else {"Response": response_of(fit), "Covariate": covariate_of(fit)}
        )
        rows = [
            [
                role,
                own.attrs["name"],
                own.attrs["units"],
                own.transform,
                *(f"{k:,}" for k in (*own.values.shape[:2], np.isfinite(own.values).sum())),
            ]
            for role, own in sources.items()
        ]
        section.tables.append(
            Table(["", "Variable", "Units", "Transform", "Places", "Dates", "Values"], rows)
        )
    listed = [
        [k, f"{v:.4g}" if isinstance(v, float) else str(v)]
        for k, v in settings.items()
        if v is not None
    ]
    section.tables.append(Table(["Setting", "Value"], listed, "Settings, as resolved"))
    return section


def _stored_series(
    root: xr.Dataset, fit: FillFit | None, wavelength: float | None
) -> list[Section]:
    """From the maps in the file."""
    space, section, spectra = space_sizes(root), Section("Series"), Section("Spectra")
    if fit is None:
        first = root["estimate"].isel(time=0, wavelength=0, missing_dims="ignore")
        cell = np.flatnonzero(first.notnull())
        xy, count = positions(root)[cell], np.ones(len(cell))
    else:
        cell, xy, count = (
            fit._series.cell,
            fit._series.xy,
            np.isfinite(fit._series.values).sum(axis=1),
        )
    for row in _spread_out(xy, count):
        here = root.isel(
            dict(zip(space, np.unravel_index(cell[row], tuple(space.values())), strict=True))
        ).load()
        title, note = _place(here["location"].item() if "location" in space else "", xy[row]), ""
        if "wavelength" in here.dims:
            shown = here.isel(time=evenly(here.sizes["time"], 3))
            spectra.panels.append(Panel(title, "", curves.spectra(shown)))
            here = here.isel(wavelength=nearest_band(here["wavelength"].values, wavelength))
            note = f"At {float(here['wavelength']):g} nm."
        observed = None if fit is None else response_of(fit).array(np.array([row]))
        section.panels.append(Panel(title, note, curves.series(here, observed)))
    return [section, spectra] if spectra.panels else [section]


def _predicted_series(fit: Fit, wavelength: float | None) -> list[Section]:
    """At the response's own sites, and between its dates."""
    problem, response, covariate = fit._problem, response_of(fit), covariate_of(fit)
    seen, days = any_band(np.isfinite(response.values)), np.arange(problem.start, problem.stop + 1)
    days = np.union1d(
        days[evenly(len(days), _SERIES_DATES)],
        response.days[evenly(len(response.days), _SERIES_DATES)],
    )
    section = Section("Series", ["The interval is for a new observation of the response."])
    band, note = None, ""
    if response.bands is not None:
        band = float(response.bands[nearest_band(response.bands, wavelength)])
        other = problem.bands("covariate")[nearest_band(problem.bands("covariate"), band)]
        note = f"At {band:g} nm, with the covariate at {other:g} nm."
    spectra = Section("Spectra")
    for site in _spread_out(response.xy, seen.sum(axis=1))[:, None]:
        point = dict(zip(problem.geometry.axes, response.xy[site].T, strict=True))
        pixel, title = (
            problem.site_pixel[site],
            _place(problem.site_name[site][0], response.xy[site][0]),
        )
        here = fit.predict(
            to_times(days), points=point, wavelengths=band and [band], backend="numpy"
        )
        figure = curves.series(here, response.array(site, band), covariate.array(pixel, band))
        section.panels.append(Panel(title, note, figure))
        if problem.wavelength_span is None or spectra.panels:
            continue
        fine = np.linspace(*problem.wavelength_span, 80)
        here = fit.predict(to_times(days), points=point, wavelengths=fine, backend="numpy")
        own = np.flatnonzero(np.isin(days, response.days[seen[site][0]]))
        both = own[
            np.isin(days[own], covariate.days[any_band(np.isfinite(covariate.values[pixel]))[0]])
        ]
        own = both if len(both) >= _SPECTRA else own if len(own) else np.arange(len(days))
        figure = curves.spectra(
            here.isel(time=own[evenly(len(own), _SPECTRA)]),
            response.array(site),
            covariate.array(pixel),
        )
        spectra.panels += [
            Panel(title, "On dates with data.", figure),
            Panel("Time against wavelength", "At the same place.", curves.time_wavelength(here)),
        ]
    return [section, spectra] if spectra.panels else [section]


def _patterns(fit: FillFit) -> Section:
    found = fit.patterns
    text = (
        f"The patterns hold {float(found['explained_variance'].sum()):.0%} of the variance about "
        "the mean"
    )
    if "dynamic_share" in found:
        text += f", and the dynamic component {float(found['dynamic_share']):.0%}"
    logged = " All is on the scale of the logarithm." * (fit.settings["transform"] == "log")
    return Section(
        "Patterns",
        [f"{text}.{logged}"],
        [
            Panel("Mean image", "", layers([Layer(found["mean"])])),
            Panel("Eigenimages", "With their shares of the variance.", patterns.eigenimages(found)),
            Panel("Scores", "With 95% intervals.", patterns.scores(found)),
        ],
    )


def _convergence(fit: Fit | FillFit) -> Section:
    if isinstance(fit, FillFit):
        text = (
            f"The gain in log-likelihood {'fell' if fit.converged else 'never fell'} below its "
            "limit."
        )
        return Section("Convergence", [text], [Panel("EM", "", checks.traces(fit))])
    if fit.settings["model"] == "frk":
        return Section("Convergence", ["This model is fitted by EM, and has no chains."])
    table = fit.diagnostics
    fused = monitored_rows(table)
    limits = (
        f"The fused values must have R-hat up to {MAX_RHAT}, ESS from {MIN_ESS:.0f} and Geweke's "
        f"|z| up to {MAX_GEWEKE}."
    )
    rows = [
        [
            str(name),
            f"{row['mean']:.4g}",
            f"{row['sd']:.3g}",
            f"{row['rhat']:.3f}",
            f"{row['ess']:.0f}",
        ]
        for name, row in table[~fused].iterrows()
    ]
    return Section(
        "Convergence",
        [f"For the {describe(table)}. {limits}"],
        [
            Panel(
                "Traces",
                "A colour a chain, for the quantities with the worst R-hat.",
                checks.traces(fit),
            )
        ],
        [Table(["Quantity", "Mean", "sd", "R-hat", "ESS"], rows, "Precisions")],
        alerts=[f"{problem}." for problem in shortfalls(table[fused])],
    )


def _residuals(fit: Fit | FillFit, wavelength: float | None) -> Section:
    if isinstance(fit, FillFit) and not np.isin(fit._days, fit._series.days).any():
        return Section("Residuals", ["None of the filled dates has an image to compare with."])
    text = (
        "Observed less estimated, in predictive standard deviations, at up to 300 places. The fit "
        "has seen these values, so they are smaller than its errors on new ones; gpufusion cv "
        "measures those. Look for a funnel or a curve, which asks for a transform, and for "
        "correlation beyond the grey bands, which is structure that the model has missed."
    )
    return Section("Residuals", [text], [Panel("Checks", "", checks.residuals(fit, wavelength))])


def result_sections(path: Path, wavelength: float | None = None) -> tuple[str, list[Section]]:
    """A page's title and parts."""
    fit = load_if_fitted(path)
    with quiet():
        with open_grid(path) as root:
            if "wavelength" in root.dims:
                wavelength = float(
                    root["wavelength"][nearest_band(root["wavelength"].values, wavelength)]
                )
            title, sections = (
                str(root.attrs["title"]),
                [_overview(root, fit), maps_section(root, fit, wavelength)],
            )
            if not isinstance(fit, Fit):
                sections += _stored_series(root, fit, wavelength)
        if fit is not None:
            sections += (
                _predicted_series(fit, wavelength) if isinstance(fit, Fit) else [_patterns(fit)]
            )
            sections += [_convergence(fit), _residuals(fit, wavelength)]
    return title, sections
