"""From an equation and its data to a sampler, and from its draws to what is stored."""

from typing import Any, NamedTuple

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.spectrum import tensor_rows
from gpufusion.fusion.sampler.build import PatternSpec, make_shared
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.fusion.sampler.model import Model, Names, numbered
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.sampler.roles import Roles, UnknownCurves
from gpufusion.fusion.sampler.spectra import make_block
from gpufusion.fusion.sampler.stand_ins import make_errors, noise_floor
from gpufusion.fusion.sampler.statistics import band_statistics, observed_series, observed_spectra
from gpufusion.fusion.terms import Equation, GammaPrecision, Grid, Parameter, Surface
from gpufusion.prepare.problem import Problem


class Plan(NamedTuple):
    sampler: NsdSampler
    known: np.ndarray | float  # the monitored values' unsampled part, in the data's units
    dimensions: dict[str, tuple[str, ...]]  # of each kept draw


def _priors(roles: Roles) -> dict[str, GammaPrecision]:
    """Of each sampled variance. Their order decides which random numbers start which."""
    noise, curves = roles.equation.noise.variance, roles.slope.regressor
    intercept, slope, scatter = (t.variance for t in (roles.intercept, roles.slope, roles.scatter))
    order: list[Parameter]
    if isinstance(curves, UnknownCurves):
        order = [noise, curves.noise, scatter, intercept, slope]
        for term in roles.other_slopes:
            assert isinstance(term.regressor, UnknownCurves)
            order += [term.regressor.noise, term.variance]
    else:
        assert roles.daily is not None
        order = [*(p.field.variance for p in roles.patterns), intercept, roles.daily.variance]
        order += [*(p.site.variance for p in roles.patterns), scatter, noise, slope]
    return {p.name: p.prior for p in order if isinstance(p.prior, GammaPrecision)}


def _dimensions(roles: Roles) -> dict[str, tuple[str, ...]]:
    function = f"{roles.intercept.name}_function"
    dimensions: dict[str, tuple[str, ...]] = {
        name: ("coefficient", f"{name}_function") for name in roles.fields
    }
    dimensions |= {
        f"{role}_precision": (f"{role}_wavelength",) for role in ("response", "covariate")
    }
    for k in range(1, 1 + len(roles.other_slopes)):
        dimensions[numbered("covariate", k)] = ("coefficient", "site")
    if roles.daily is not None:
        dimensions |= {"lake": ("response_time",), roles.daily.name: ("response_time", function)}
    for pattern in roles.patterns:
        dimensions |= {pattern.field.name: (function,), pattern.site.name: ("site",)}
        dimensions[f"{pattern.name}_slope"] = ("regressor",)
    return dimensions


def _with_unknown_curves(
    roles: Roles, problem: Problem, grid: Grid, backend: Backend, at_sites: np.ndarray
) -> dict[str, Any]:
    """The sampler's data, where both sources are noisy views of curves."""
    basis, shape = roles.basis, roles.intercept.shape
    y = (problem.response_days, problem.response, problem.count)
    x = (problem.covariate_days, grid.covariate)
    if not isinstance(shape, Surface):
        return {
            "response": observed_series(backend, basis, *y, problem.scatter.sum()),
            "covariate": observed_series(backend, basis, *x),
            "others": tuple(
                observed_series(backend, basis, layer.days, values)
                for layer, values in zip(problem.others, grid.covariates[1:], strict=True)
            ),
        }
    by_band = band_statistics(basis, *y)
    designs = [shape.spectral.evaluate(problem.bands(role)) for role in ("response", "covariate")]
    return {
        "response": observed_spectra(backend, by_band, designs[0], *y[1:], problem.scatter),
        "covariate": observed_spectra(backend, band_statistics(basis, *x), designs[1], x[1]),
        "block": make_block(backend, by_band[0], at_sites),
    }


def _with_shared_terms(
    roles: Roles, problem: Problem, grid: Grid, backend: Backend, at_sites: np.ndarray,
    known: np.ndarray,
) -> dict[str, Any]:  # fmt: skip
    """The sampler's data, where the covariate's parts are given. ``known`` (n, T) is taken off."""
    basis, scaler = roles.basis, roles.equation.scaler
    left = scaler.standardise(problem.response) - known
    count = problem.count / noise_floor(roles.equation.noise, len(left))[:, None]
    if roles.equation.noise.gross_share > 0:
        # One slip among repeated samples would pass for the noise of them all.
        within, samples = 0.0, problem.observations
    else:
        within, samples = problem.scatter.sum() / scaler.scale**2, np.ceil(count).sum()
    shared = make_shared(
        backend,
        design=basis.evaluate(grid.days),
        response=left.T,
        count=count.T,
        within=within,
        basis=at_sites,
        patterns=[PatternSpec(p.name, p.coefficients, p.regressor(grid)) for p in roles.patterns],
        lake_covariance=roles.lake_covariance(grid, grid),
    )
    response = observed_series(backend, basis, grid.days, left, count, within)
    return {
        "response": response._replace(observations=float(samples)),
        "errors": make_errors(roles.equation, problem, known, backend),
        "covariate": backend.to_device(roles.slope_coefficients(grid)[None]),
        "shared": shared,
    }


def make_plan(
    equation: Equation, problem: Problem, backend: Backend, monitored: tuple[np.ndarray, ...]
) -> Plan:
    """``monitored`` holds the indices of sites, dates and (for spectra) bands."""
    roles, grid = Roles.of(equation), equation.grid(problem, problem.sites, problem.response_days)
    priors = _priors(roles)
    sites, dates, *bands = monitored
    at_sites = [field.functions(grid) for field in roles.fields.values()]
    known: np.ndarray | float = 0.0
    if isinstance(roles.slope.regressor, UnknownCurves):
        data = _with_unknown_curves(roles, problem, grid, backend, at_sites[0])
    else:
        mean = equation.known_mean(grid)
        data = _with_shared_terms(roles, problem, grid, backend, at_sites[0], mean)
        known = equation.scaler.restore(mean[sites, dates])
    model = Model(
        backend=backend,
        fields=tuple(roles.fields),
        regression=FieldRegression(backend, at_sites, grid.points),
        rates={name: float(prior.rate) for name, prior in priors.items()},
        names=Names(roles.scatter.name, roles.daily.name if roles.daily else ""),
        **data,
    )
    guesses: dict[str, float | np.ndarray] = {name: p.guess for name, p in priors.items()}
    design = roles.basis.evaluate(grid.days[dates])
    if isinstance(shape := roles.intercept.shape, Surface):
        design = tensor_rows(design, shape.spectral.evaluate(problem.bands("response")[bands[0]]))
        for role in ("response", "covariate"):
            guesses[role] = np.full(len(problem.bands(role)), guesses[role])
    return Plan(NsdSampler(model, guesses, design, (sites, dates)), known, _dimensions(roles))
