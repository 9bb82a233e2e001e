"""Compare a back end with NumPy, draw by draw."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import collected_warnings
from gpufusion._progress import quiet, stage
from gpufusion.backend import Array, Backend, get_backend
from gpufusion.backend.base import Normals
from gpufusion.fusion.base import FusionModel
from gpufusion.fusion.downscaler.model import Downscaler
from gpufusion.fusion.frk.model import FRK
from gpufusion.fusion.nsd import NSD
from gpufusion.gapfill.models import MMFPCA, SSFPCA, FillModel
from gpufusion.gapfill.series import ImageSeries
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare.bounds import as_coordinates
from gpufusion.prepare.problem import JointPredictor
from gpufusion.simulate import simulate
from gpufusion.simulate.fields import months

# In predictive standard deviations. The stored draws are single precision.
TOLERANCE = 1e-4
# In standard errors. A sound stream all but never strays so far.
_STREAM_TOLERANCE = 5.0

Sources = tuple[xr.DataArray, Any]


def _stations() -> Sources:
    lake = simulate("lake")
    return lake.response[:12], lake.covariate[:34]


def _spectra() -> Sources:
    """Any smooth function of the values will do for bands."""
    response, covariate = _stations()
    bands = xr.DataArray([400.0, 480, 560, 640], dims="wavelength")
    powers = (bands / 640).assign_coords(wavelength=bands)
    return response ** powers[:3], covariate[:, 8:16] ** powers[1:]


def _two_sensors() -> Sources:
    response, covariate = _stations()
    return response, [covariate[::2], covariate[::3, ::2, ::2] ** 0.5]


def _untidy() -> Sources:
    """Two sensors, and a response with bounds on both sides and a slip."""
    response, covariates = _two_sensors()
    low, high = np.nanquantile(response, [0.2, 0.9])
    side = (response.values > high).astype(np.int8) - (response.values < low)
    values = response.clip(low, high)
    values.values.flat[np.flatnonzero(np.isfinite(values.values) & (side == 0))[5]] *= 1000
    return as_coordinates(values, side), covariates


def _many_sites() -> Sources:
    coords = {"time": months(5), "lat": np.arange(30) / 100, "lon": np.arange(35) / 100}
    x, noise = np.random.default_rng(0).standard_normal((2, 5, 30, 35))
    return xr.DataArray(x + noise, coords), xr.DataArray(x, coords)


# Between them they launch every kernel, in every form of the fields' regression.
CASES: dict[str, tuple[FusionModel | FillModel, Callable[[], Sources]]] = {
    "NSD-GPP, published": (NSD(preset="published", n_basis=7, knots=1), _stations),
    "full NSD, published, Fourier": (
        NSD(preset="published", basis="fourier", knots="all"),
        _stations,
    ),
    "NSD, auto, exact": (NSD(engine="exact"), _stations),
    "NSD, auto, Gibbs": (NSD(n_basis=7, engine="gibbs"), _stations),
    "bounds and two sensors, exact": (NSD(transform="log", engine="exact"), _untidy),
    "bounds and two sensors, Gibbs": (NSD(transform="log", n_basis=7, engine="gibbs"), _untidy),
    "two sensors, published": (NSD(preset="published", n_basis=5, knots=2), _two_sensors),
    "NSD, many sites": (NSD(preset="published", n_basis=4, knots=49), _many_sites),
    "many sites, two ranges": (
        NSD(preset="published", n_basis=4, knots=49, decay=10, slope_decay=3),
        _many_sites,
    ),
    "spectra, published": (NSD(preset="published", n_basis=4, knots=2), _spectra),
    "spectra, auto, exact": (NSD(n_basis=5, n_spectral_basis=2, engine="exact"), _spectra),
    "spectra, auto, Gibbs": (NSD(n_basis=5, n_spectral_basis=2, engine="gibbs"), _spectra),
    "downscaler": (Downscaler(range_km=20), _stations),
    "FRK": (FRK(n_basis=5), _stations),
    "SS-FPCA": (SSFPCA(n_basis=6, n_components=2), _stations),
    "MM-FPCA": (MMFPCA(preset="published", n_basis=6, n_components=2), _stations),
}


class _UploadedStream:
    """NumPy's random numbers, on another device."""

    def __init__(self, backend: Backend, seed: np.random.SeedSequence) -> None:
        self._put, self._host = backend.to_device, get_backend("numpy").random(seed)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self._put(self._host.normal(shape))

    def fill(self, out: Array, sd: float = 1.0) -> Array:
        out[...] = self._put(self._host.fill(np.empty(out.shape), sd))
        return out

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self._put(self._host.uniform(shape))

    def gamma(self, concentration: float, shape: tuple[int, ...]) -> Array:
        return self._put(self._host.gamma(concentration, shape))


def _uploaded_normals(backend: Backend, seed: np.random.SeedSequence) -> Normals:
    host = get_backend("numpy").normals(seed)
    return lambda shape: backend.to_device(host(shape))


def _stream_error(backend: Backend) -> float:
    """The largest error in the device's random streams' means and variances, in standard errors."""
    rng, count = backend.random(np.random.SeedSequence(1)), 200_000
    cases = (
        (rng.normal((count,)), 0.0, 1.0),
        (rng.uniform((count,)), 0.5, 1 / 12),
        (rng.gamma(3.5, (count,)), 3.5, 3.5),
    )
    errors = []
    for draws, mean, variance in cases:
        centred = backend.to_host(draws) - mean
        errors += [
            abs(x.mean()) / x.std() * np.sqrt(count) for x in (centred, centred**2 - variance)
        ]
    return float(np.max(errors))


def _results(
    model: FusionModel | FillModel, sources: Sources, sides: tuple[Backend, Backend]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """On each side the mean, the variance, and a joint draw or else the mean again."""
    seed = partial(np.random.SeedSequence, 0)
    if isinstance(model, FillModel):
        series = ImageSeries.read(sources[1], "log")
        for side in sides:
            filled = model._fit(series, None, 0, side)
            draws = filled._posterior(side).draws(
                np.arange(len(series.xy)), series.days, seed(), side
            )
            yield *filled._moments, next(draws)
        return
    # Chains agree draw by draw only from the very same set-up, since rounding decides the signs of
    # its eigenvectors. So both sides share one problem, and with it the fit of its images.
    shared = model._align(*sources) if getattr(model, "engine", None) == "gibbs" else None
    first = None
    for side in sides:
        problem = shared or model._align(*sources)
        fit, _ = model._fit(problem, Sampling(chains=2, warmup=6, draws=8, rough=True), side)
        when = problem.days[::5], problem.wavelengths
        mean, variance = fit._predictive(problem.pixels, *when, side)[:2]
        # For the same reason, both sides draw from one fit.
        first = first or fit
        predictor = first._predictor(*when, side)
        if isinstance(predictor, JointPredictor):
            yield mean, variance, next(predictor.draws(problem.pixels, seed()))
        else:
            yield mean, variance, mean


def compare_with_numpy(backend: Backend) -> Iterator[tuple[str, float, float]]:
    """Each check's name, error and limit. Fits get the same random numbers on both sides."""
    yield "random streams", _stream_error(backend), _STREAM_TOLERANCE
    twin = copy.copy(backend)
    twin.random = lambda seed: _UploadedStream(backend, seed)  # type: ignore[method-assign]
    twin.normals = partial(_uploaded_normals, backend)  # type: ignore[method-assign]
    for name, (model, sources) in CASES.items():
        with quiet(), collected_warnings(), stage(f"Checking {name}"):
            (mean, variance, draw), (other_mean, other_variance, other_draw) = _results(
                model, sources(), (get_backend("numpy"), twin)
            )
        errors = [
            np.abs(other_mean - mean) / np.sqrt(variance),
            np.abs(other_draw - draw) / np.sqrt(variance),
            np.abs(other_variance / variance - 1),
        ]
        yield name, float(np.max(errors)), TOLERANCE
