"""The page of one result."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion._progress import quiet, stage
from gpufusion._registry import MODELS
from gpufusion._words import counted
from gpufusion.fusion.result import Fit
from gpufusion.gapfill.result import FillFit
from gpufusion.io.netcdf import open_result
from gpufusion.mcmc.diagnostics import (
    MAX_GEWEKE,
    MAX_RHAT,
    MIN_ESS,
    describe,
    monitored_rows,
    shortfalls,
)
from gpufusion.output.maps import space_sizes
from gpufusion.prepare.dates import describe_span, to_days
from gpufusion.report import checks, findings, patterns
from gpufusion.report.answers import Answer, answer_sections, try_answer
from gpufusion.report.fits import nearest_band, response_of
from gpufusion.report.maps import Layer, layers
from gpufusion.report.page import Panel, Section, Table
from gpufusion.report.selector import maps_section
from gpufusion.report.series import predicted_series, stored_series


def _source_row(role: str, attrs: dict[str, str], transform: str, values: np.ndarray) -> list[str]:
    sizes = (*values.shape[:2], np.isfinite(values).sum())
    return [role, attrs["name"], attrs["units"], transform, *(f"{size:,}" for size in sizes)]


def _sources(fit: Fit | FillFit) -> Table:
    response = response_of(fit)
    role = "Response" if isinstance(fit, Fit) else "Source"
    rows = [_source_row(role, response.attrs, response.transform, response.values)]
    if isinstance(fit, Fit):
        for layer, transform in zip(fit._problem.layers, fit._covariate_transforms, strict=True):
            rows.append(_source_row("Covariate", layer.attrs, transform, layer.values))
    return Table(["", "Variable", "Units", "Transform", "Places", "Dates", "Values"], rows)


def _overview(root: xr.Dataset, fit: Fit | FillFit | None) -> Section:
    settings, days = json.loads(root.attrs["settings"]), to_days(root["time"].values)
    sizes = list(space_sizes(root).values())
    where = f"at {counted(sizes[0], 'place[s]')}"
    if len(sizes) > 1:
        where = f"on a grid of {sizes[0]} x {sizes[1]} cells"
    text = (
        f"{MODELS[settings['model']].title}, with the {settings['preset']} preset. The result has "
        f"{counted(len(days), 'date[s]')}, {describe_span(days[0], days[-1])}, {where}."
    )
    section = Section("Summary", [text])
    if fit is None:
        if not root.attrs["converged"]:
            section.alerts.append("This fit has not converged. Do not rely on it.")
        section.paragraphs.append(
            "This file holds predictions alone. The fit's own file has the checks."
        )
    else:
        section.tables.append(_sources(fit))
    listed = [
        [k, f"{v:.4g}" if isinstance(v, float) else str(v)]
        for k, v in settings.items()
        if v is not None and k != "covariates"
    ]
    section.tables.append(Table(["Setting", "Value"], listed, "Settings, as resolved"))
    return section


def _patterns(fit: FillFit) -> list[Section]:
    if not fit.has_patterns:
        return []
    learned = fit.patterns
    text = (
        f"The patterns hold {float(learned['explained_variance'].sum()):.0%} of the variance about "
        "the mean"
    )
    if "dynamic_share" in learned:
        text += f", and the dynamic component {float(learned['dynamic_share']):.0%}"
    text += "."
    if fit.settings["transform"] == "log":
        text += " All is on the scale of the logarithm."
    if fit._series.wavelengths is not None:
        text += " They are of the spectra's leading component."
    section = Section(
        "Patterns",
        [text],
        [
            Panel("Mean image", "", layers([Layer(learned["mean"])])),
            Panel(
                "Eigenimages", "With their shares of the variance.", patterns.eigenimages(learned)
            ),
            Panel("Scores", "With 95% intervals.", patterns.scores(learned)),
        ],
    )
    return [section]


def _solved_exactly(fit: Fit) -> Section:
    precisions = fit.diagnostics[~monitored_rows(fit.diagnostics)]
    text = (
        "This fit was solved exactly, and has no chains. Its most probable variances and ranges "
        f"were {'found' if fit.converged else 'not found'}, and the intervals are averaged over "
        f"settings of them that are worth {precisions['ess'].min():.0f} independent draws."
    )
    rows = [
        [str(name), f"{row['mean']:.4g}", f"{row['sd']:.3g}"] for name, row in precisions.iterrows()
    ]
    return Section(
        "Convergence", [text], [], [Table(["Quantity", "Mean", "sd"], rows, "Precisions")]
    )


def _convergence(fit: Fit | FillFit) -> Section:
    if isinstance(fit, FillFit) and not fit.has_patterns:
        return Section("Convergence", ["The image model's equations were solved."])
    if isinstance(fit, FillFit):
        text = (
            f"The gain in log-likelihood {'fell' if fit.converged else 'never fell'} below its "
            "limit."
        )
        return Section("Convergence", [text], [Panel("EM", "", checks.traces(fit))])
    if fit.settings["model"] == "frk":
        return Section("Convergence", ["This model is fitted by EM, and has no chains."])
    if fit._exact:
        return _solved_exactly(fit)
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


class Wanted(NamedTuple):
    """What a user may choose of a page. See `write_report`."""

    wavelength: float | None = None
    threshold: float | None = None
    held_out: bool = True


class ResultPage(NamedTuple):
    title: str
    sections: list[Section]
    answer: Answer | InputError | None  # or why the fit gives none; ``None`` if there is no fit


def result_page(path: Path, fit: Fit | FillFit | None, wanted: Wanted) -> ResultPage:
    """Of the maps in the file ``path``, and the ``fit`` that made them if the file holds one."""
    wavelength, answer = wanted.wavelength, None
    if fit is None and wanted.threshold is not None:
        raise InputError(
            f"{path}: holds predictions but no fit, which --threshold needs. Give the file that "
            "`gpufusion fuse` or `fill` wrote."
        )
    with quiet(), stage("Making the page"):
        with open_result(path) as root:
            if "wavelength" in root.dims:
                wavelength = float(
                    root["wavelength"][nearest_band(root["wavelength"].values, wavelength)]
                )
            title = str(root.attrs["title"])
            sections = [_overview(root, fit), maps_section(root, fit, wavelength)]
            if not isinstance(fit, Fit):
                sections += stored_series(root, fit, wavelength)
        if fit is not None:
            answer = try_answer(fit, wavelength, wanted.threshold)
            sections[:0] = answer_sections(fit, answer, wavelength, wanted.held_out)
            sections += (
                predicted_series(fit, wavelength) if isinstance(fit, Fit) else _patterns(fit)
            )
            if isinstance(fit, Fit):
                sections += findings.covariates(fit) + findings.samples(fit)
            sections += [_convergence(fit), _residuals(fit, wavelength)]
    return ResultPage(title, sections, answer)
