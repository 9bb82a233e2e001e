"""Single sources with gaps. The response and the covariate of these designs are the same series."""

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline

from gpufusion.simulate.fields import Simulation, months

# Of Gong et al. (2021), section 3.1.
_ENDS, _PLACES, _DATES = (1.1521, 1.5661), 50, 100
_STEP_VARIANCES = np.array([0.33, 0.25, 0.42, 0.25, 0.27, 0.62, 0.28])
_EIGENVALUES = np.array([9.64, 1.80])


def transect(strength: float, noise: float, gaps: bool, rng: np.random.Generator) -> Simulation:
    """The paper's one-dimensional design: seven random walks, two patterns and noise.

    Its eigenfunctions came from unpublished Lake Victoria data, so two smooth curves stand in for
    them. The truth carries them as the coordinates ``eigenfunction_1`` and ``eigenfunction_2``.
    """
    along = np.linspace(0.0, 1.0, _PLACES)
    splines = BSpline.design_matrix(
        along, np.pad(np.linspace(0, 1, 5), 3, mode="edge"), 3
    ).toarray()
    basis = np.linalg.solve(np.linalg.cholesky(splines.T @ splines), splines.T)
    first = 0.4 + np.sin(0.9 * np.pi * along) ** 2 + 0.6 * along
    second = np.cos(1.3 * np.pi * along)
    second -= first * (first @ second) / (first @ first)
    patterns = np.stack([curve / np.linalg.norm(curve) for curve in (first, second)])
    walks = (np.sqrt(_STEP_VARIANCES) * rng.standard_normal((_DATES, len(basis)))).cumsum(axis=0)
    truth = (
        walks @ basis
        + strength * np.sqrt(_EIGENVALUES) * rng.standard_normal((_DATES, 2)) @ patterns
    )
    values = truth + np.sqrt(noise) * rng.standard_normal(truth.shape)
    values[gaps & (rng.random(truth.shape) > rng.random((_DATES, 1)))] = np.nan
    coords = {
        "time": months(_DATES).as_unit("ns"),
        "location": [f"P{k + 1}" for k in range(_PLACES)],
        "lon": ("location", np.linspace(*_ENDS, _PLACES)),
        "lat": ("location", np.zeros(_PLACES)),
    }
    source = xr.DataArray(values, coords, ("time", "location"), "value")
    known = {f"eigenfunction_{k + 1}": ("location", curve) for k, curve in enumerate(patterns)}
    return Simulation(source, source, source.copy(data=truth).assign_coords(known))
