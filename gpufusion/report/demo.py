"""Simulate a lake, fuse it, and show the result."""

import logging
import os
from pathlib import Path

from gpufusion.fusion.nsd import NSD
from gpufusion.fusion.result import Fit
from gpufusion.io.atomic import check_output
from gpufusion.simulate import simulate

log = logging.getLogger(__name__)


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
    lake = simulate("lake", seed=seed)
    model = NSD(transform="log", covariate_transform="log")
    fit = model.fit(lake.response, lake.covariate, seed=seed, backend=backend, progress=progress)
    fit.save(result, overwrite=overwrite, progress=progress)
    # Matplotlib is slow to import, and only pages need it.
    from gpufusion.report.demo_page import write_demo

    write_demo(lake, fit, result, report, picture, overwrite)
    log.info("Wrote %s. Open %s in a browser.", result, report)
    return fit
