"""Simulated lakes with a known truth."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend.base import single_threaded_blas
from gpufusion.simulate import images, lakes, sensors, thesis
from gpufusion.simulate.fields import Simulation

DESIGNS: dict[str, Callable[[np.random.Generator], Simulation]] = {
    "lake": lakes.chlorophyll,
    "reflectance": lakes.reflectance,
    "spectra": sensors.modis_olci,
    "transect": partial(images.transect, 1.25, 0.25, True),
    "transect-clean": partial(images.transect, 1.5, 0.01, False),
    **{f"thesis-{k}": partial(thesis.scenario, design) for k, design in thesis.SCENARIOS.items()},
}


def simulate(design: str = "lake", *, seed: int = 0) -> Simulation:
    """Simulate a ``response``, a ``covariate`` and the noise-free ``truth`` of the response.

    Args:
        design: ``"lake"`` has ten stations and a cloudy, biased satellite grid of chlorophyll.
            ``"reflectance"`` has two monthly grids with values near 0.02. ``"spectra"`` has
            OLCI and MODIS, with different bands and dates. ``"thesis-1"`` to ``"thesis-9"``
            are the scenarios of Zou (2025), Table 5.5, and ``"thesis-625"`` is
            its larger study. ``"transect"`` is the one
            source of Gong et al. (2021) with weak patterns, much noise and gaps, and
            ``"transect-clean"`` has strong patterns, little noise and none.
        seed: Fixes the data.

    Example:
        >>> lake = gf.simulate("lake", seed=1)
        >>> lake.response.dims, lake.covariate.dims
        (('time', 'location'), ('time', 'lat', 'lon'))
    """
    if design not in DESIGNS:
        raise InputError(f"Unknown design {design!r}. Use one of: {', '.join(DESIGNS)}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed cannot be {seed!r}. Use a whole number, at least 0.")
    with single_threaded_blas():
        return DESIGNS[design](np.random.default_rng(seed))
