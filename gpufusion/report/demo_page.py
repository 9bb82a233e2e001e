"""The demo's page and picture: a result's own page, beside the truth that only a simulation has."""

import io
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image

from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import atomic_output
from gpufusion.io.netcdf import open_result
from gpufusion.report.answers import MEAN
from gpufusion.report.maps import Layer, layers, scale
from gpufusion.report.page import Panel, Section, write_page
from gpufusion.report.result import Wanted, result_page
from gpufusion.report.style import VALUES, day
from gpufusion.simulate.fields import Simulation

_SPACE = ["lat", "lon"]
# A day whose clear share lies between these shows both what the satellite adds and what it lacks.
_PARTLY_CLEAR = (0.4, 0.85)


def _stacked(panels: list[Panel]) -> Image.Image:
    """One above another, each centred."""
    images = [Image.open(io.BytesIO(panel.png)) for panel in panels]
    width, top = max(image.width for image in images), 0
    whole = Image.new("RGB", (width, sum(image.height for image in images)), "white")
    for image in images:
        whole.paste(image, ((width - image.width) // 2, top))
        top += image.height
    return whole


def _one_day(lake: Simulation, fused: xr.DataArray) -> Panel:
    """The partly cloudy day on which the lake was highest."""
    clear = lake.covariate.count(_SPACE) / lake.truth.count(_SPACE)
    partly = (clear > _PARTLY_CLEAR[0]) & (clear < _PARTLY_CLEAR[1])
    time = (lake.truth.mean(_SPACE) * partly).idxmax().values
    sources = {
        f"Satellite, {day(time)}": lake.covariate,
        "Fused with the stations": fused,
        "Truth": lake.truth,
    }
    images = {title: v.sel(time=time).assign_attrs(fused.attrs) for title, v in sources.items()}
    norm = scale(np.stack(list(images.values())), logarithmic=True)
    shown = [Layer(image, title, VALUES, norm) for title, image in images.items()]
    return Panel("One day", "Circles are stations.", layers(shown, lake.response))


def _add_truth(means: Panel, truth: xr.DataArray) -> None:
    daily = truth.mean(_SPACE).to_series()
    axes = means.figure.axes[0]
    axes.plot(axes.lines[0].get_xdata(), daily.resample("MS").mean(), "k:", label="Truth")
    axes.set_title("The lake's monthly mean, with its 95% interval")
    axes.legend(frameon=False)


def _errors(lake: Simulation, fused: xr.DataArray) -> str:
    fused_error, raw_error = (
        float(np.sqrt((np.log(values / lake.truth) ** 2).mean()))
        for values in (fused, lake.covariate)
    )
    return (
        f"{lake.response.sizes['location']} stations are sampled every two weeks, and a cloudy, "
        "biased satellite passes every five days. Against the simulation's truth, the root mean "
        f"square error of log chlorophyll is {raw_error:.2f} for the satellite where it sees the "
        f"lake, and {fused_error:.2f} for the fused maps everywhere."
    )


def write_demo(
    lake: Simulation, fit: Fit, result: Path, report: Path, picture: Path, overwrite: bool
) -> None:
    """``result`` is the saved ``fit``."""
    with open_result(result) as maps:
        fused = maps["estimate"].load()
    sections = result_page(result, fit, Wanted()).sections
    one_day = _one_day(lake, fused)
    means = next(panel for panel in sections[0].panels if panel.title == MEAN)
    _add_truth(means, lake.truth)
    with atomic_output(picture, overwrite) as temporary:
        _stacked([one_day, means]).save(temporary, format="png")
    first = Section("A simulated lake", [_errors(lake, fused)], [one_day])
    write_page(report, "gpufusion demo", [first, *sections], overwrite)
