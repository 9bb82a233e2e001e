"""What a fit found out about its inputs, as parts of its page."""

import numpy as np

from gpufusion._words import agreeing, counted
from gpufusion.backend import get_backend
from gpufusion.fusion.findings import place_names
from gpufusion.fusion.result import Fit
from gpufusion.prepare.source import any_band
from gpufusion.report.page import Section, Table

_MOST_ROWS = 500


def covariates(fit: Fit) -> list[Section]:
    """What each adds, if there are several."""
    settings, layers = fit.settings, {own.attrs["name"]: own for own in fit._problem.layers}
    if not (each := settings.get("components", [settings])[0].get("covariates")):
        return []
    if "slope" in each[0]:
        header, text = ["Mean slope"], "Each has a slope that varies over the lake and in time."
        figures = [[f"{own['slope']:.3g}"] for own in each]
    else:
        header = ["Alone", "Beside the others"]
        text = (
            "By how much each cuts the error at the samples, when each date is predicted from the "
            "other dates. Covariates that say the same thing add little beside one another."
        )
        text += " This is for the spectra's leading component." * fit._problem.spectral
        figures = [[f"{own[key]:.1%}" for key in ("alone", "added")] for own in each]
    rows = []
    for own, shown in zip(each, figures, strict=True):
        # A spectrum's bands are no layers of their own.
        layer = layers.get(own["name"], fit._problem.layers[0])
        rows.append(
            [own["name"], layer.attrs["units"], *(f"{k:,}" for k in layer.values.shape[:2]), *shown]
        )
    table = Table(["Covariate", "Units", "Places", "Dates", *header], rows)
    return [Section("Covariates", [text], [], [table])]


def _stations(fit: Fit) -> list[Table]:
    problem = fit._problem
    if problem.spectral or problem.response_gridded:
        return []
    predictor = fit._predictor(problem.days[:1], None, get_backend("numpy"))
    sd, counts = (
        np.sqrt(predictor.sample_noise(problem.sites)[0][:, 0]),
        any_band(problem.count > 0),
    )
    rows = [
        [str(problem.site_name[k]), f"{counts[k].sum():,}", f"{sd[k]:.3g}"]
        for k in np.argsort(-sd, kind="stable")[:_MOST_ROWS]
    ]
    scale = " of the logarithm" * (fit.settings["transform"] == "log")
    return [
        Table(["Station", "Samples", f"sd{scale}"], rows, "Each station's noise, largest first")
    ]


def samples(fit: Fit) -> list[Section]:
    """The bounds, the suspects and the stations' noise, where the fit has looked for them."""
    section, problem, suspects = Section("Samples"), fit._problem, fit.suspects
    if problem.side is not None:
        section.paragraphs.append(
            f"Of {problem.observations:,} values, {(problem.side < 0).sum():,} lie below a limit "
            f"and {(problem.side > 0).sum():,} above one. They are fitted as bounds, and are left "
            "out of this page's figures."
        )
    if not any(str(name).endswith("sample_gross") for name in fit._stored) or (
        fit.settings["noise"] == "normal"
    ):
        return [section] if section.paragraphs else []
    if suspects.empty:
        section.paragraphs.append("No sample looks like a gross error.")
    else:
        section.alerts.append(
            f"{counted(len(suspects), 'suspect sample[s] [lies|lie]')} too far from the rest to be "
            f"noise, and {agreeing(len(suspects), '[has|have]')} almost no weight in the fit. "
            "Check their units and digits."
        )
        shown = suspects.nlargest(_MOST_ROWS, "probability").sort_index()
        numbers = shown.columns[4:]
        rows = [
            [place, f"{row['date']:%Y-%m-%d}", *(f"{row[name]:.4g}" for name in numbers)]
            for place, (_, row) in zip(place_names(shown), shown.iterrows(), strict=True)
        ]
        section.tables.append(Table(["Station", "Date", *numbers.str.capitalize()], rows))
        if len(shown) < len(suspects):
            section.paragraphs.append("These are the likeliest. The result's file lists them all.")
    section.tables.extend(_stations(fit))
    return [section]
