"""The ``published`` preset: the model of Zou (2025), chapters 4 to 6, on the data as given."""

from typing import Any

import numpy as np

from gpufusion.bases.knots import regular_knots
from gpufusion.bases.space import SpatialBasis, range_factor
from gpufusion.bases.spectrum import spectral_basis
from gpufusion.bases.time import YEAR, TimeBasis
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.sampler.model import numbered
from gpufusion.fusion.sampler.roles import Roles, UnknownCurves
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.spatial import coordinates
from gpufusion.fusion.terms import (
    Basis,
    Constant,
    Equation,
    GammaPrecision,
    KnotField,
    Noise,
    Parameter,
    Site,
    Surface,
    Term,
)
from gpufusion.prepare.geometry import diameter
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

# The thesis's own choices for Lake Garda.
_KNOTS, _PRIOR_RATE, _SPECTRAL_FUNCTIONS = 25, 0.01, 4
# The papers find the decay by cross-validation. Short of that, the range is several lake lengths:
# the intercept varies about zero, and a shorter one lets it sag between stations.
_RANGES = 4.0


def published_sizes(spec: NsdSettings, problem: Problem) -> tuple[TimeBasis, int, int | str]:
    """The basis over time, the number of functions over wavelength, and the knots."""
    count = spec.knots or ("all" if len(problem.site_xy) <= _KNOTS else _KNOTS)
    spectral = (spec.n_spectral_basis or _SPECTRAL_FUNCTIONS) if problem.spectral else 1
    return _time_basis(spec, problem), spectral, count


def _time_basis(spec: NsdSettings, problem: Problem) -> TimeBasis:
    # Two B-splines a year follow one annual peak: ten for the thesis's 39 months.
    usual = max(round(2 * (problem.stop - problem.start) / YEAR + 3.5), 5)
    size = spec.n_basis or (usual if spec.basis == "bspline" else 5)
    return TimeBasis(spec.basis, size, problem.start, problem.stop, spec.period_days)


def published_equation(
    shape: Basis, fields: dict[str, SpatialBasis], priors: dict[str, GammaPrecision], in_km: bool
) -> Equation:
    """At site s on day t, with basis functions B_j, the two sources are

        response  = sum over j of B_j(t) (intercept_j(s) + (1 + slope_j(s)) d_j(s) + e_j(s)) + noise
        covariate = sum over j of B_j(t) d_j(s) + noise

    The intercept and the slope are predictive processes, e (named ``coefficient``) is independent
    between sites, and ``d ~ N(0, 100)``. For spectra each band has its own noise. Each further
    covariate adds a term like ``(1 + slope_j(s)) d_j(s)``, with its own d, noise and slope.
    """
    slopes = []
    for name in priors:
        if name.startswith("slope"):
            noise = name.replace("slope", "covariate")
            curves = UnknownCurves(Parameter(noise, priors[noise]))
            reach = KnotField(fields["slope"], 0.0)
            slopes.append(Term(name, Constant(), reach, priors[name], curves))
    terms = (
        Term("intercept", shape, KnotField(fields["intercept"], 0.0), priors["intercept"]),
        *slopes,
        Term("coefficient", shape, Site(), priors["coefficient"]),
    )
    return Equation(terms, Noise(Parameter("response", priors["response"])), Scaler(), in_km)


def declare_published(spec: NsdSettings, problem: Problem) -> Declared:
    time_basis, size, count = published_sizes(spec, problem)
    in_km = spec._in_km(by_default=False)
    extent = diameter(coordinates(problem, problem.pixel_xy, in_km)) or 1.0
    decay = spec._given_decay() or range_factor(spec.correlation) / (_RANGES * extent)
    knots = problem.site_xy if isinstance(count, str) else regular_knots(problem.site_xy, count)
    knots, sites = (coordinates(problem, xy, in_km) for xy in (knots, problem.site_xy))
    bases = {
        name: SpatialBasis.build(spec.correlation, field_decay, knots).aligned(sites)
        for name, field_decay in spec._decays(decay).items()
    }

    rate = spec.prior_rate or _PRIOR_RATE
    # These guesses only start the chains, and are no part of the priors.
    variance = float(np.nanvar(problem.response))
    guesses = {"response": variance / 3, "coefficient": variance / 10, "intercept": variance}
    for k, covariate in enumerate(problem.covariates_at(problem.sites)):
        guesses[numbered("covariate", k)] = float(np.nanvar(covariate)) / 3
        square = max(float(np.nanmean(covariate**2)), variance)
        guesses[numbered("slope", k)] = min(variance / square, 1.0) / 3
    priors = {name: GammaPrecision(rate, guess + rate / 10) for name, guess in guesses.items()}
    settings: dict[str, Any] = {
        "n_basis": time_basis.size,
        "knots": "all" if count == "all" else len(knots),
    }
    settings |= {"prior_rate": rate, **spec._resolved_reach(decay, in_km)}
    shape = Basis(time_basis)
    if problem.wavelength_span is not None:
        settings["n_spectral_basis"] = size
        shape = Surface(time_basis, spectral_basis(size, problem.wavelength_span))
    return Declared(published_equation(shape, bases, priors, in_km), settings)


def mean_slopes(
    equation: Equation, problem: Problem, draws: dict[str, np.ndarray]
) -> list[dict[str, Any]]:
    """Each covariate's ``name``, and its ``slope``: the mean over sites and basis functions."""
    grid = equation.grid(problem, problem.sites, problem.response_days)
    _, *fields = Roles.of(equation).fields.items()
    slopes = []
    for layer, (name, field) in zip(problem.layers, fields, strict=True):
        slope = 1.0 + draws[name].mean(axis=(0, 1)) @ field.functions(grid).mean(axis=1)
        slopes.append({"name": layer.attrs["name"], "slope": float(slope)})
    return slopes
