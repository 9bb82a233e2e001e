"""The parts of an exploration: a statistic, its figure and what it suggests."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpufusion import explore
from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.bases.time import YEAR
from gpufusion.explore.compare import correlate, distances, match, paired_covariate
from gpufusion.explore.labels import TooFewError
from gpufusion.output.maps import Z95
from gpufusion.report import checks, patterns
from gpufusion.report.maps import Layer, layers, scale
from gpufusion.report.page import Panel, Section
from gpufusion.report.selector import evenly
from gpufusion.report.style import (
    BLUE,
    COLOURS,
    CYCLIC,
    SIGNED,
    SPREAD,
    VALUES,
    date_ticks,
    day,
    label,
    panels,
)

# Values are paired within the first of these days that gives the usual place enough pairs.
_WINDOWS, _ENOUGH_PAIRS = (0, 1, 3, 7, 15), 20
_MOST_PAIRS, _MOST_BANDS, _PCA_IMAGES = 4000, 6, 150
# A variogram takes so many images, or more if that gives too few values.
_VARIOGRAM_IMAGES, _VARIOGRAM_VALUES = 20, 10_000
_DIRECTIONS = (0, 45, 90, 135)
# Rules of thumb for a correlation between the sources.
_WEAK, _STRONG = 0.3, 0.6


@contextmanager
def _if_possible(section: Section, what: str) -> Iterator[None]:
    """Data that are too few for one statistic still get the others."""
    try:
        yield
    except TooFewError as error:
        section.paragraphs.append(f"There is no {what}: {error.cause}.")
    except InputError as error:
        section.paragraphs.append(f"There is no {what}. {error}")


def _median(values: xr.DataArray) -> float:
    return float(values.median()) if values.count() else np.nan


def _clearest(images: xr.DataArray, count: int) -> xr.DataArray:
    shown = images.count(images.dims[1:]).values
    return images.isel(time=np.sort(np.argsort(-shown, kind="stable")[:count]))


def _curves(
    lines: dict[str, xr.DataArray], text: str, points: list[xr.DataArray] | None = None
) -> Figure:
    figure, (axes,) = panels(1, 1, 11.0, 2.6)
    for k, (name, line) in enumerate(lines.items()):
        axes.plot(line["time"], line, color=COLOURS[k], ls=("-", "--", "-.", ":")[k], label=name)
        if points:
            axes.plot(points[k]["time"], points[k], "osD"[k], color=COLOURS[k], ms=2.5, alpha=0.6)
    axes.set_ylabel(text)
    axes.margins(x=0.01)
    date_ticks(axes.xaxis)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _correlation_maps(correlation: xr.DataArray) -> Figure:
    whole = Normalize(-1, 1)
    if "wavelength" not in correlation.dims:
        return layers([Layer(correlation, "", SIGNED, whole)])
    bands = correlation["wavelength"].values[evenly(correlation.sizes["wavelength"], _MOST_BANDS)]
    return layers([Layer(correlation.sel(wavelength=k), f"{k:g} nm", SIGNED, whole) for k in bands])


def _smoothed_series(source: xr.DataArray) -> Panel:
    smooth = explore.smooth(source)
    raw, smoothed = (z.stack(place=source.dims[1:]) for z in (source, smooth["smoothed"]))
    count = raw.count("time").values * smoothed.notnull().all("time").values
    best = np.flatnonzero(count >= max(np.median(count[count > 0]), 1))
    chosen = best[evenly(len(best), 3)]
    names = ("lon", "lat") if "lon" in raw.coords else ("x", "y")
    lines = {
        ", ".join(f"{float(raw[name][k]):.6g}" for name in names): smoothed[:, k] for k in chosen
    }
    text = (
        "At three places. The penalty is common to all and chosen by generalised cross-validation, "
        f"and leaves a median of {_median(smooth['freedom']):.1f} degrees of freedom."
    )
    figure = _curves(lines, label(source), [raw[:, k] for k in chosen])
    return Panel("Smoothed series", text, figure)


def _curve_components(source: xr.DataArray) -> list[Panel]:
    components = explore.curve_pca(source, 3)
    parts = patterns.leading(components)
    text = (
        f"Functional principal components of the {int(components['score'][0].count()):,} places "
        "with enough values, and their shares of the variance."
    )
    curves = _curves({title: part["eigenfunction"] for title, part in parts}, "Eigenfunction")
    maps = layers([Layer(part["score"], title, SIGNED) for title, part in parts])
    return [
        Panel("How the curves differ", text, curves),
        Panel("Where they differ", "Each place's scores.", maps),
    ]


def _harmonics(regression: xr.Dataset) -> Panel:
    memory = f"Memory over {counted(round(regression.attrs['step_days']), 'day[s]')}"
    shown = [
        Layer(regression["trend"], "Trend", SIGNED),
        Layer(regression["amplitude"], "Amplitude"),
        Layer(regression["peak_day"], "Peak", CYCLIC, Normalize(0, YEAR)),
        Layer(regression["autocorrelation"], memory, SIGNED, Normalize(-1, 1)),
    ]
    count = int(regression["trend"].count())
    text = f"A line and an annual wave with AR(1) errors, at {count:,} places."
    return Panel("Harmonic regression", text, layers(shown))


def _season_and_trend(regression: xr.Dataset, name: object) -> str:
    trend = regression["trend"]
    clear = float((abs(trend) > Z95 * regression["trend_se"]).sum() / trend.count())
    return (
        f"The annual wave of {name} has a median amplitude of "
        f"{_median(regression['amplitude']):.2g}, beside residuals with a standard deviation of "
        f"{_median(regression['residual_sd']):.2g}. The trend is beyond two standard errors at "
        f"{clear:.0%} of the places."
    )


def _thin_plates(source: xr.DataArray) -> Panel:
    image = _clearest(source, 1)
    norm = scale(image.values)

    def smoothed(surface: xr.Dataset, residuals: str) -> Layer:
        title = f"{residuals} residuals: {float(surface['freedom']):.0f} degrees of freedom"
        return Layer(surface["smoothed"], title, VALUES, norm)

    independent = explore.thin_plate(image).isel(time=0)
    correlated = explore.thin_plate(image, residuals="exponential").isel(time=0)
    shown = [
        Layer(image, f"Observed on {day(image['time'][0].values)}", VALUES, norm),
        smoothed(independent, "Independent"),
        Layer(independent["residual"], "Those residuals", SIGNED),
        smoothed(correlated, "Exponential"),
    ]
    text = (
        "Of the clearest image. Correlated residuals take over the detail, and leave the broad "
        "trend."
    )
    return Panel("Thin-plate splines", text, layers(shown))


def _image_components(source: xr.DataArray) -> list[Panel]:
    images = _clearest(source, _PCA_IMAGES)
    usual = float(images.count(images.dims[1:]).median() / images.notnull().any("time").sum())
    # Just under the usual coverage, so that half of the images are always clear enough.
    components = explore.image_pca(images, 3, min_coverage=min(0.5, 0.99 * usual))
    components = components.dropna("time", subset=["score"])
    text = (
        f"Functional principal components of the {components.sizes['time']} clearest of "
        f"{len(source)} images."
    )
    return [
        Panel("How the images differ", text, patterns.eigenimages(components)),
        Panel("When they differ", "Each date's scores.", patterns.scores(components)),
    ]


def _standardised(values: np.ndarray, source: xr.DataArray) -> np.ndarray:
    return (values - float(source.mean())) / float(source.std())


@dataclass
class Looks:
    """Makes the sections, and gathers what they show for the advice."""

    findings: list[str]
    correlation: xr.DataArray | None = None  # between two sources, over their places

    def gaps(self, sources: dict[str, xr.DataArray]) -> Section:
        section = Section("Gaps")
        for role, source in sources.items():
            missing = explore.missing_rate(source)
            figure, (axes,) = panels(1, 1, 5.4, 2.8)
            axes.plot(missing["time"], missing["by_date"], ".", color=BLUE, ms=4)
            axes.set(ylabel="Share of places missing", ylim=(-0.03, 1.03))
            date_ticks(axes.xaxis)
            share = f"On its own dates, {float(missing['by_date'].mean()):.0%} is missing."
            section.panels += [
                Panel(f"{role}, by place", share, layers([Layer(missing["by_place"], "", SPREAD)])),
                Panel(f"{role}, by date", "", figure),
            ]
        return section

    def agreement(self, response: xr.DataArray, covariate: xr.DataArray) -> Section:
        problem, sites = match(response, covariate, None)
        for window in _WINDOWS:
            paired = paired_covariate(problem, window)
            both = np.isfinite(paired + problem.response)
            if np.median(both.sum(axis=1)) >= _ENOUGH_PAIRS:
                break
        correlation = correlate(problem, sites, paired)["correlation"]
        self.correlation = correlation.mean("wavelength") if problem.spectral else correlation
        self.findings.append(_verdict(_median(correlation)))
        when = f"within {counted(window, 'day[s]')}" if window else "on the same day"
        if problem.spectral:
            when += ", at the covariate's nearest band"

        figure, (axes,) = panels(1, 1, 5.4, 3.4)
        pairs = np.random.default_rng(0).permutation(np.flatnonzero(both))[:_MOST_PAIRS]
        x, y = paired.flat[pairs], problem.response.flat[pairs]
        axes.plot(x, y, ".", color=BLUE, ms=3, alpha=0.5)
        axes.set(xlabel=f"Covariate: {label(covariate)}", ylabel=f"Response: {label(response)}")
        section = Section("Agreement")
        section.panels += [
            Panel("Correlation over time", f"Of values {when}.", _correlation_maps(correlation)),
            Panel("Pairs", f"{len(pairs):,} of {both.sum():,}, from all places.", figure),
        ]
        with _if_possible(section, "functional distance"):
            if problem.spectral:
                note = "Between the two smoothed spectra, averaged over months."
                distance = distances(problem, sites).mean("time", keep_attrs=True)
            else:
                note = "Between the two smoothed series, each in its own standard deviations."
                in_sds = replace(
                    problem,
                    response=_standardised(problem.response, response),
                    covariate=_standardised(problem.covariate, covariate),
                )
                distance = distances(in_sds, replace(sites, attrs=sites.attrs | {"units": "sd"}))
            figure = layers([Layer(distance, "", SPREAD)])
            section.panels.append(Panel("Functional distance", note, figure))
        return section

    def over_time(self, source: xr.DataArray, notes: list[str]) -> Section:
        section = Section(f"Over time: {source.name}", [*notes])
        with _if_possible(section, "smoothing"):
            section.panels.append(_smoothed_series(source))
        with _if_possible(section, "functional PCA of the curves"):
            section.panels += _curve_components(source)
        with _if_possible(section, "harmonic regression"):
            regression = explore.harmonic_regression(source)
            section.panels.append(_harmonics(regression))
            self.findings.append(_season_and_trend(regression, source.name))
        return section

    def over_space(self, source: xr.DataArray, notes: list[str]) -> Section:
        section = Section(f"Over space: {source.name}", [*notes])
        with _if_possible(section, "thin-plate spline"):
            section.panels.append(_thin_plates(source))
        with _if_possible(section, "variogram"):
            images = _clearest(source, max(_VARIOGRAM_IMAGES, _VARIOGRAM_VALUES // source[0].size))
            pooled = explore.variogram(images)
            directed = explore.variogram(images, directions=_DIRECTIONS, bins=8, permutations=0)
            text = (
                f"Pooled over the {len(images)} clearest dates, at up to 600 places, with an "
                "exponential model."
            )
            section.panels += [
                Panel("Variogram", text, checks.variogram(pooled)),
                Panel("By direction", "In degrees from north.", checks.variogram(directed)),
            ]
            self.findings.append(_reach(pooled))
        with _if_possible(section, "functional PCA of the images"):
            section.panels += _image_components(source)
        return section


def _verdict(correlation: float) -> str:
    if np.isnan(correlation):
        return (
            "The sources share too few dates to be compared. A fusion needs no shared date, but "
            "check it with cv."
        )
    text = f"The median correlation between the sources is {correlation:.2f}"
    if abs(correlation) < _WEAK:
        return (
            f"{text}, which is weak. The maps will rest mostly on the response, with wide "
            "intervals away from it."
        )
    amount = "much" if abs(correlation) >= _STRONG else "something"
    return f"{text}, so the covariate has {amount} to add."


def _reach(variogram: xr.Dataset) -> str:
    near = variogram.isel(bin=np.flatnonzero(variogram["pairs"])[:3])
    if not (near["semivariance"] < near["lower"]).any():
        return (
            "Near places are no more alike than far ones, so neighbours will do little to fill a "
            "gap."
        )
    reach, farthest = float(variogram["range_km"]), float(variogram["distance"].max())
    if not reach < farthest:
        return (
            "Near places are more alike than chance allows, and differences still grow at "
            f"{farthest:.3g} km."
        )
    return f"Near places are more alike than chance allows, out to about {reach:.3g} km."
