"""Simulate a lake, fuse it, and show the result."""

import logging
import os
from pathlib import Path

import numpy as np

from gpufusion.fusion.nsd import NSD
from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import atomic_output, check_output
from gpufusion.simulate import simulate
from gpufusion.simulate.fields import Simulation

log = logging.getLogger(__name__)


def _show(
    lake: Simulation, fit: Fit, result: Path, report: Path, picture: Path, overwrite: bool
) -> None:
    # Matplotlib is slow to import, and only pages need it.
    from gpufusion.report.maps import Layer, layers, scale
    from gpufusion.report.page import DPI, Panel, Section, write_page
    from gpufusion.report.result import Wanted, result_page
    from gpufusion.report.style import VALUES, day

    fused = fit.predict()["estimate"]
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
    with atomic_output(picture, overwrite) as temporary:
        figure.savefig(temporary, format="png", dpi=DPI, metadata={"Software": None})
    text = (
        f"{lake.response.sizes['location']} stations are sampled every two weeks, and a cloudy, "
        "biased satellite passes every five days. Against the simulation's truth, the root mean "
        f"square error of log chlorophyll is {raw_error:.2f} for the satellite where it sees the "
        f"lake, and {fused_error:.2f} for the fused maps everywhere."
    )
    first = Section("A simulated lake", [text], [Panel("One day", "Circles are stations.", figure)])
    write_page(
        report, "gpufusion demo", [first, *result_page(result, Wanted()).sections], overwrite
    )


def demo(
    directory: str | os.PathLike[str] = "gpufusion-demo",
    *,
    seed: int = 0,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
) -> Fit:
    """Fuse a simulated lake, and write ``result.nc``, ``report.html`` and ``maps.png``."""
    result, report, picture = (
        check_output(Path(directory) / name, overwrite)
        for name in ("result.nc", "report.html", "maps.png")
    )
    lake, model = simulate("lake", seed=seed), NSD(transform="log", covariate_transform="log")
    fit = model.fit(lake.response, lake.covariate, seed=seed, backend=backend, progress=progress)
    fit.save(result, overwrite=overwrite, progress=progress)
    _show(lake, fit, result, report, picture, overwrite)
    log.info("Wrote %s. Open %s in a browser.", result, report)
    return fit
