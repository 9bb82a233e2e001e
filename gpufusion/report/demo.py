"""Simulate a lake, fuse it, and show the result."""

import io
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image

from gpufusion.fusion.nsd import NSD
from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import atomic_output, check_output
from gpufusion.simulate import simulate
from gpufusion.simulate.fields import Simulation

log = logging.getLogger(__name__)


def _stacked(figures: list[Any], dpi: float) -> Image.Image:
    """One above another, each centred."""
    images = []
    for figure in figures:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
        images.append(Image.open(buffer))
    width, top = max(image.width for image in images), 0
    whole = Image.new("RGB", (width, sum(image.height for image in images)), "white")
    for image in images:
        whole.paste(image, ((width - image.width) // 2, top))
        top += image.height
    return whole


def _show(lake: Simulation, result: Path, report: Path, picture: Path, overwrite: bool) -> None:
    # Matplotlib is slow to import, and only pages need it.
    from gpufusion.report.answers import Answer
    from gpufusion.report.maps import Layer, layers, scale
    from gpufusion.report.page import DPI, Panel, Section, write_page
    from gpufusion.report.result import Wanted, result_page
    from gpufusion.report.style import VALUES, day

    fused, page = xr.load_dataset(result)["estimate"], result_page(result, Wanted())
    fused_error, raw_error = (
        float(np.sqrt((np.log(values / lake.truth) ** 2).mean()))
        for values in (fused, lake.covariate)
    )
    # A partly cloudy day in the bloom shows both what the satellite adds and what it lacks.
    clear = lake.covariate.count(["lat", "lon"]) / lake.truth.count(["lat", "lon"])
    time = (lake.truth.mean(["lat", "lon"]) * ((clear > 0.4) & (clear < 0.85))).idxmax().values
    titles = (f"Satellite, {day(time)}", "Fused with the stations", "Truth")
    images = [
        own.sel(time=time).assign_attrs(fused.attrs) for own in (lake.covariate, fused, lake.truth)
    ]
    norm = scale(np.stack(images), logarithmic=True)
    figure = layers(
        [Layer(*pair, VALUES, norm) for pair in zip(images, titles, strict=True)], lake.response
    )
    assert isinstance(page.answer, Answer)
    means, truth = (
        page.answer.figure("mean"),
        lake.truth.mean(["lat", "lon"]).resample(time="MS").mean(),
    )
    axes = means.axes[0]
    axes.plot(axes.lines[0].get_xdata(), truth, "k:", label="Truth")
    axes.set_title("The lake's monthly mean, with its 95% interval")
    axes.legend(frameon=False)
    with atomic_output(picture, overwrite) as temporary:
        _stacked([figure, means], DPI).save(temporary, format="png")
    text = (
        f"{lake.response.sizes['location']} stations are sampled every two weeks, and a cloudy, "
        "biased satellite passes every five days. Against the simulation's truth, the root mean "
        f"square error of log chlorophyll is {raw_error:.2f} for the satellite where it sees the "
        f"lake, and {fused_error:.2f} for the fused maps everywhere."
    )
    first = Section("A simulated lake", [text], [Panel("One day", "Circles are stations.", figure)])
    write_page(report, "gpufusion demo", [first, *page.sections], overwrite)


def demo(
    directory: str | os.PathLike[str] = "gpufusion-demo",
    *,
    seed: int = 0,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
) -> Fit:
    """Fuse a simulated lake, and write ``result.nc``, ``report.html`` and ``maps.png``.

    Example:
        >>> gf.demo("demo").converged
        True
    """
    result, report, picture = (
        check_output(Path(directory) / name, overwrite)
        for name in ("result.nc", "report.html", "maps.png")
    )
    lake, model = simulate("lake", seed=seed), NSD(transform="log", covariate_transform="log")
    fit = model.fit(lake.response, lake.covariate, seed=seed, backend=backend, progress=progress)
    fit.save(result, overwrite=overwrite, progress=progress)
    _show(lake, result, report, picture, overwrite)
    log.info("Wrote %s. Open %s in a browser.", result, report)
    return fit
