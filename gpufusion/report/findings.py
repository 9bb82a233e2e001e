"""What a fit found out about its inputs, as parts of its page."""

import numpy as np

from gpufusion._words import agreeing, counted
from gpufusion.backend import get_backend
from gpufusion.fusion.findings import place_names, suspects_advice
from gpufusion.fusion.result import Fit
from gpufusion.prepare.source import any_band
from gpufusion.report.page import Section, Table

_MOST_ROWS = 500


def covariates(fit: Fit) -> list[Section]:
    """What each adds, if there are several."""
    settings, problem = fit.settings, fit._problem
    if not (entries := settings.get("components", [settings])[0].get("covariates")):
        return []
    if "slope" in entries[0]:
        header, text = ["Mean slope"], "Each has a slope that varies over the lake and in time."
        figures = [[f"{entry['slope']:.3g}"] for entry in entries]
    else:
        header = ["Alone", "Beside the others"]
        text = (
            "By how much each cuts the error at the samples, when each date is predicted from the "
            "other dates. Covariates that say the same thing add little beside one another."
        )
        if problem.spectral:
            text += " This is for the spectra's leading component."
        figures = [[f"{entry[key]:.1%}" for key in ("alone", "added")] for entry in entries]
    rows, layers = [], {layer.attrs["name"]: layer for layer in problem.layers}
    for entry, shown in zip(entries, figures, strict=True):
        # A spectrum's bands are no layers of their own.
        layer = layers.get(entry["name"], problem.layers[0])
        sizes = (f"{size:,}" for size in layer.values.shape[:2])
        rows.append([entry["name"], layer.attrs["units"], *sizes, *shown])
    table = Table(["Covariate", "Units", "Places", "Dates", *header], rows)
    return [Section("Covariates", [text], tables=[table])]


def _stations(fit: Fit) -> list[Table]:
    problem = fit._problem
    if problem.spectral or problem.response_gridded:
        return []
    predictor = fit._predictor(problem.days[:1], None, get_backend("numpy"))
    sd = np.sqrt(predictor.sample_noise(problem.sites)[0][:, 0])
    counts = any_band(problem.count > 0)
    rows = [
        [str(problem.site_name[k]), f"{counts[k].sum():,}", f"{sd[k]:.3g}"]
        for k in np.argsort(-sd, kind="stable")[:_MOST_ROWS]
    ]
    spread = "sd of the logarithm" if fit.settings["transform"] == "log" else "sd"
    return [Table(["Station", "Samples", spread], rows, "Each station's noise, largest first")]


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
            f"{suspects_advice(suspects, problem, fit.settings['transform'])}"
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
