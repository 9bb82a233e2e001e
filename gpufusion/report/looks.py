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
from gpufusion.explore.compare import correlate, distances, match, paired_covariate
from gpufusion.explore.labels import TooFewError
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

_WINDOWS, _ENOUGH_PAIRS = (0, 1, 3, 7, 15), 20
_PCA_IMAGES, _VARIOGRAM_IMAGES = 150, 20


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


@dataclass
class Looks:
    findings: list[str]
    correlation: xr.DataArray | None = None  # between two sources, over their places

    def gaps(self, sources: dict[str, xr.DataArray]) -> Section:
        section = Section("Gaps")
        for role, source in sources.items():
            found = explore.missing_rate(source)
            figure, (axes,) = panels(1, 1, 5.4, 2.8)
            axes.plot(found["time"], found["by_date"], ".", color=BLUE, ms=4)
            axes.set(ylabel="Share of places missing", ylim=(-0.03, 1.03))
            date_ticks(axes.xaxis)
            share = f"On its own dates, {float(found['by_date'].mean()):.0%} is missing."
            section.panels += [
                Panel(f"{role}, by place", share, layers([Layer(found["by_place"], "", SPREAD)])),
                Panel(f"{role}, by date", "", figure),
            ]
        return section

    def agreement(self, response: xr.DataArray, covariate: xr.DataArray) -> Section:
        section, (problem, sites) = Section("Agreement"), match(response, covariate, None)
        for window in _WINDOWS:
            paired = paired_covariate(problem, window)
            both = np.isfinite(paired + problem.response)
            if np.median(both.sum(axis=1)) >= _ENOUGH_PAIRS:
                break
        found = correlate(problem, sites, paired)["correlation"]
        when = f"within {counted(window, 'day[s]')}" if window else "on the same day"
        shown = [Layer(found, "", SIGNED, Normalize(-1, 1))]
        if problem.spectral:
            bands = found["wavelength"].values[evenly(found.sizes["wavelength"], 6)]
            shown = [
                shown[0]._replace(values=found.sel(wavelength=k), title=f"{k:g} nm") for k in bands
            ]
            when += ", at the covariate's nearest band"
        self.correlation = found.mean("wavelength") if problem.spectral else found
        figure, (axes,) = panels(1, 1, 5.4, 3.4)
        pairs = np.random.default_rng(0).permutation(np.flatnonzero(both))[:4000]
        axes.plot(
            paired.flat[pairs], problem.response.flat[pairs], ".", color=BLUE, ms=3, alpha=0.5
        )
        axes.set(xlabel=f"Covariate: {label(covariate)}", ylabel=f"Response: {label(response)}")
        section.panels += [
            Panel("Correlation over time", f"Of values {when}.", layers(shown)),
            Panel("Pairs", f"{len(pairs):,} of {both.sum():,}, from all places.", figure),
        ]
        self.findings.append(_verdict(_median(found)))
        with _if_possible(section, "functional distance"):
            note = "Between the two smoothed spectra, averaged over months."
            if not problem.spectral:
                y, x = (
                    (values - float(source.mean())) / float(source.std())
                    for values, source in (
                        (problem.response, response),
                        (problem.covariate, covariate),
                    )
                )
                problem = replace(problem, response=y, covariate=x)
                sites = replace(sites, attrs=sites.attrs | {"units": "sd"})
                note = "Between the two smoothed series, each in its own standard deviations."
            distance = distances(problem, sites)
            distance = distance.mean("time", keep_attrs=True) if problem.spectral else distance
            section.panels.append(
                Panel("Functional distance", note, layers([Layer(distance, "", SPREAD)]))
            )
        return section

    def over_time(self, source: xr.DataArray, notes: list[str]) -> Section:
        section = Section(f"Over time: {source.name}", [*notes])
        with _if_possible(section, "smoothing"):
            found = explore.smooth(source)
            raw, smoothed = (z.stack(place=source.dims[1:]) for z in (source, found["smoothed"]))
            count = raw.count("time").values * smoothed.notnull().all("time").values
            best = np.flatnonzero(count >= max(np.median(count[count > 0]), 1))
            chosen = best[evenly(len(best), 3)]
            names = ("lon", "lat") if "lon" in raw.coords else ("x", "y")
            lines = {
                ", ".join(f"{float(raw[name][k]):.6g}" for name in names): smoothed[:, k]
                for k in chosen
            }
            figure = _curves(lines, label(source), [raw[:, k] for k in chosen])
            text = (
                "At three places. The penalty is common to all and chosen by generalised "
                f"cross-validation, and leaves a median of {_median(found['freedom']):.1f} "
                "degrees of freedom."
            )
            section.panels.append(Panel("Smoothed series", text, figure))
        with _if_possible(section, "functional PCA of the curves"):
            found = explore.curve_pca(source, 3)
            parts, used = patterns.leading(found), int(found["score"][0].count())
            figure = _curves(
                {title: part["eigenfunction"] for title, part in parts}, "Eigenfunction"
            )
            maps = layers([Layer(part["score"], title, SIGNED) for title, part in parts])
            section.panels += [
                Panel(
                    "How the curves differ",
                    f"Functional principal components of the {used:,} places with enough values, "
                    "and their shares of the variance.",
                    figure,
                ),
                Panel("Where they differ", "Each place's scores.", maps),
            ]
        with _if_possible(section, "harmonic regression"):
            found = explore.harmonic_regression(source)
            shown = [
                Layer(found["trend"], "Trend", SIGNED),
                Layer(found["amplitude"], "Amplitude"),
                Layer(found["peak_day"], "Peak", CYCLIC, Normalize(0, 365.25)),
                Layer(
                    found["autocorrelation"],
                    f"Memory over {counted(round(found.attrs['step_days']), 'day[s]')}",
                    SIGNED,
                    Normalize(-1, 1),
                ),
            ]
            count = int(found["trend"].count())
            clear = float((abs(found["trend"]) > 1.96 * found["trend_se"]).sum()) / count
            section.panels.append(
                Panel(
                    "Harmonic regression",
                    f"A line and an annual wave with AR(1) errors, at {count:,} places.",
                    layers(shown),
                )
            )
            self.findings.append(
                f"The annual wave of {source.name} has a median amplitude of "
                f"{_median(found['amplitude']):.2g}, "
                "beside residuals with a standard deviation of "
                f"{_median(found['residual_sd']):.2g}. The trend is beyond two standard errors at "
                f"{clear:.0%} of the places."
            )
        return section

    def over_space(self, source: xr.DataArray, notes: list[str]) -> Section:
        section = Section(f"Over space: {source.name}", [*notes])
        with _if_possible(section, "thin-plate spline"):
            image = _clearest(source, 1)
            found = explore.thin_plate(image).isel(time=0)
            own = explore.thin_plate(image, residuals="exponential").isel(time=0)
            norm = scale(image.values)
            shown = [
                Layer(image, f"Observed on {day(image['time'][0].values)}", VALUES, norm),
                Layer(
                    found["smoothed"],
                    f"Independent residuals: {float(found['freedom']):.0f} degrees of freedom",
                    VALUES,
                    norm,
                ),
                Layer(found["residual"], "Those residuals", SIGNED),
                Layer(
                    own["smoothed"],
                    f"Exponential residuals: {float(own['freedom']):.0f} degrees of freedom",
                    VALUES,
                    norm,
                ),
            ]
            section.panels.append(
                Panel(
                    "Thin-plate splines",
                    "Of the clearest image. Correlated residuals take over the detail, and leave "
                    "the broad trend.",
                    layers(shown),
                )
            )
        with _if_possible(section, "variogram"):
            images = _clearest(source, max(_VARIOGRAM_IMAGES, 10_000 // source[0].size))
            found = explore.variogram(images)
            directed = explore.variogram(
                images, directions=(0, 45, 90, 135), bins=8, permutations=0
            )
            section.panels += [
                Panel(
                    "Variogram",
                    f"Pooled over the {len(images)} clearest dates, at up to 600 places, with an "
                    "exponential model.",
                    checks.variogram(found),
                ),
                Panel("By direction", "In degrees from north.", checks.variogram(directed)),
            ]
            self.findings.append(_reach(found))
        with _if_possible(section, "functional PCA of the images"):
            images = _clearest(source, _PCA_IMAGES)
            usual = float(
                images.count(images.dims[1:]).median() / images.notnull().any("time").sum()
            )
            found = explore.image_pca(images, 3, min_coverage=min(0.5, 0.99 * usual)).dropna(
                "time", subset=["score"]
            )
            section.panels += [
                Panel(
                    "How the images differ",
                    f"Functional principal components of the {found.sizes['time']} clearest of "
                    f"{len(source)} images.",
                    patterns.eigenimages(found),
                ),
                Panel("When they differ", "Each date's scores.", patterns.scores(found)),
            ]
        return section


def _verdict(correlation: float) -> str:
    if np.isnan(correlation):
        return (
            "The sources share too few dates to be compared. A fusion needs no shared date, but "
            "check it with cv."
        )
    text = f"The median correlation between the sources is {correlation:.2f}"
    if abs(correlation) < 0.3:
        return (
            f"{text}, which is weak. The maps will rest mostly on the response, with wide "
            "intervals away from it."
        )
    return (
        f"{text}, so the covariate {'has much' if abs(correlation) >= 0.6 else 'has something'} "
        "to add."
    )


def _reach(found: xr.Dataset) -> str:
    near = found.isel(bin=np.flatnonzero(found["pairs"])[:3])
    if not (near["semivariance"] < near["lower"]).any():
        return (
            "Near places are no more alike than far ones, so neighbours will do little to fill a "
            "gap."
        )
    if not (reach := float(found["range_km"])) < (farthest := float(found["distance"].max())):
        return (
            "Near places are more alike than chance allows, and differences still grow at "
            f"{farthest:.3g} km."
        )
    return f"Near places are more alike than chance allows, out to about {reach:.3g} km."
