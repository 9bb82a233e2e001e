"""Simulate a lake, fuse it, and show the result."""

import logging
import os
from pathlib import Path

import numpy as np

from gpufusion.fusion.nsd import NSD
from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import atomic_output, check_output
from gpufusion.mcmc.diagnostics import describe
from gpufusion.simulate import simulate
from gpufusion.simulate.fields import Simulation

log = logging.getLogger(__name__)

_LABEL = "Chlorophyll-a (mg m⁻³)"


def _page(lake: Simulation, fit: Fit) -> str:
    # Matplotlib is slow to import, and only pages need it.
    from gpufusion.report.page import Panel, render_page
    from gpufusion.report.plots import map_figure, series_figure

    maps = fit.predict()
    fused_error, raw_error = (
        float(np.sqrt((np.log(values / lake.truth) ** 2).mean()))
        for values in (maps["estimate"], lake.covariate)
    )
    # A summer day with samples shows both the bloom and what the stations add.
    sampled = maps.sel(time=lake.response["time"])
    day = sampled.isel(time=int(np.argmax(sampled["estimate"].mean(["lat", "lon"]).values)))
    date, station = str(day["time"].values)[:10], lake.response.isel(location=0)
    place = {"lon": float(station["lon"]), "lat": float(station["lat"])}
    series = fit.predict("1D", points={axis: [value] for axis, value in place.items()}).isel(
        location=0
    )
    paragraphs = [
        f"A simulated lake: {lake.response.sizes['location']} stations sampled every two weeks, "
        "and a cloudy, biased satellite image every five days. Against the simulation's truth, "
        f"the root mean square error of log chlorophyll is {raw_error:.2f} for the satellite where "
        f"it sees the lake, and {fused_error:.2f} for the fused maps everywhere.",
        f"The chains have {'' if fit.converged else 'not '}converged. "
        f"For the {describe(fit.diagnostics)}.",
    ]
    panels = [
        Panel(
            "Fused map",
            f"{date}. Circles are stations.",
            map_figure(day["estimate"], lake.response, _LABEL, "viridis", True),
        ),
        Panel(
            "Uncertainty",
            "Of a new sample on that day.",
            map_figure(
                day["log_sd"], lake.response, "Standard deviation of log chlorophyll", "magma"
            ),
        ),
        Panel(
            f"Station {station['location'].item()}",
            "The interval is for a new sample, and narrows on days with data.",
            series_figure(series, station, lake.covariate.sel(place, method="nearest"), _LABEL),
            wide=True,
        ),
    ]
    return render_page("gpufusion demo", paragraphs, panels)


def demo(
    directory: str | os.PathLike[str] = "gpufusion-demo",
    *,
    seed: int = 0,
    backend: str = "auto",
    overwrite: bool = False,
    progress: bool = False,
) -> Fit:
    """Fuse a simulated lake, and write ``result.nc`` and ``report.html`` into ``directory``."""
    result, report = (
        check_output(Path(directory) / name, overwrite) for name in ("result.nc", "report.html")
    )
    lake, model = simulate("lake", seed=seed), NSD(transform="log", covariate_transform="log")
    fit = model.fit(lake.response, lake.covariate, seed=seed, backend=backend, progress=progress)
    fit.save(result, overwrite=overwrite, progress=progress)
    with atomic_output(report, overwrite) as temporary:
        temporary.write_text(_page(lake, fit), encoding="utf-8")
    log.info("Wrote %s. Open %s in a browser.", result, report)
    return fit
