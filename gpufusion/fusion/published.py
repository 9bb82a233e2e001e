"""The ``published`` preset: the model of Zou (2025), chapters 4 to 6, on the data as given."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.knots import regular_knots
from gpufusion.bases.space import SpatialBasis, range_factor
from gpufusion.bases.spectrum import spectral_basis
from gpufusion.bases.time import YEAR, TimeBasis
from gpufusion.fusion.plan import FIELDS, Plan, band_statistics, observed_series, observed_spectra
from gpufusion.fusion.sampler.model import Model, Series, Spectra
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.sampler.spectra import make_block
from gpufusion.fusion.spatial import coordinates
from gpufusion.prepare.geometry import diameter
from gpufusion.prepare.problem import Problem

if TYPE_CHECKING:
    from gpufusion.fusion.nsd import NSD

# The thesis's own choices for Lake Garda.
_KNOTS, _PRIOR_RATE, _SPECTRAL_FUNCTIONS = 25, 0.01, 4
# The papers find the decay by cross-validation. Short of that, the range is several lake lengths:
# the intercept varies about zero, and a shorter one lets it sag between stations.
_RANGES = 4.0


def published_sizes(spec: "NSD", problem: Problem) -> tuple[TimeBasis, int, int | str]:
    """The basis over time, the number of functions over wavelength, and the knots."""
    count = spec.knots or ("all" if len(problem.site_xy) <= _KNOTS else _KNOTS)
    spectral = (spec.n_spectral_basis or _SPECTRAL_FUNCTIONS) if problem.spectral else 1
    return _time_basis(spec, problem), spectral, count


def _time_basis(spec: "NSD", problem: Problem) -> TimeBasis:
    # Two B-splines a year follow one annual peak: ten for the thesis's 39 months.
    usual = max(round(2 * (problem.stop - problem.start) / YEAR + 3.5), 5)
    size = spec.n_basis or (usual if spec.basis == "bspline" else 5)
    return TimeBasis(spec.basis, size, problem.start, problem.stop, spec.period_days)


def published_plan(spec: "NSD", problem: Problem, backend: Backend) -> Plan:
    time_basis, size, count = published_sizes(spec, problem)
    in_km = spec._in_km(by_default=False)
    extent = diameter(coordinates(problem, problem.pixel_xy, in_km)) or 1.0
    decay = spec._given_decay() or range_factor(spec.correlation) / (_RANGES * extent)
    knots = problem.site_xy if isinstance(count, str) else regular_knots(problem.site_xy, count)
    knots, sites = (coordinates(problem, xy, in_km) for xy in (knots, problem.site_xy))
    bases = {
        name: SpatialBasis.build(spec.correlation, own, knots).aligned(sites)
        for name, own in spec._decays(decay).items()
    }

    covariate, rate = problem.covariate[problem.site_pixel], spec.prior_rate or _PRIOR_RATE
    spread = float(np.nanvar(problem.response))
    guesses: dict[str, Any] = {
        "response": spread / 3,
        "covariate": float(np.nanvar(covariate)) / 3,
        "coefficient": spread / 10,
        "intercept": spread,
        "slope": min(spread / max(float(np.nanmean(covariate**2)), spread), 1.0) / 3,
    }
    settings = {"knots": "all" if count == "all" else len(knots), "prior_rate": rate}
    settings |= spec._resolved_reach(decay, in_km)
    at_sites = [basis.evaluate(sites) for basis in bases.values()]
    y = (problem.response_days, problem.response, problem.count)
    x, spectral, block = (problem.covariate_days, covariate), None, None
    sources: tuple[Series, Series] | tuple[Spectra, Spectra]
    if problem.wavelength_span is None:
        sources = (
            observed_series(backend, time_basis, *y, problem.scatter.sum()),
            observed_series(backend, time_basis, *x),
        )
    else:
        settings["n_spectral_basis"] = size
        spectral = spectral_basis(size, problem.wavelength_span)
        own = band_statistics(time_basis, *y)
        designs = [spectral.evaluate(problem.bands(role)) for role in ("response", "covariate")]
        sources = (
            observed_spectra(backend, own, designs[0], *y[1:], problem.scatter),
            observed_spectra(backend, band_statistics(time_basis, *x), designs[1], covariate),
        )
        block = make_block(backend, own[0], at_sites[0])
        for role, design in zip(("response", "covariate"), designs, strict=True):
            guesses[role] = np.full(len(design), guesses[role])
    regression, rates = FieldRegression(backend, at_sites, sites), dict.fromkeys(guesses, rate)
    model = Model(backend, sources[0], sources[1], FIELDS, regression, rates, block=block)
    variances = {name: guess + rate / 10 for name, guess in guesses.items()}
    return Plan(model, variances, time_basis, bases, in_km, settings, spectral_basis=spectral)
