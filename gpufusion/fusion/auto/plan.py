"""Set up the ``auto`` posterior from a pilot fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpufusion.backend import Backend, get_backend
from gpufusion.bases.knots import covering_knots
from gpufusion.bases.space import SpatialBasis
from gpufusion.bases.time import TimeBasis
from gpufusion.fusion.auto.covariance import SPLINE_VARIANCE, TERMS, Parameters
from gpufusion.fusion.auto.covariate import PARTS, CovariateModel, Part, even_days
from gpufusion.fusion.auto.pilot import (
    MOST_BASIS_FUNCTIONS,
    Pilot,
    PilotData,
    basis_size,
    choose_samples,
    fit_pilot,
)
from gpufusion.fusion.auto.terms import SLOPE_CORRECTION, AutoTerms
from gpufusion.fusion.plan import FIELDS, Plan, observed_series
from gpufusion.fusion.sampler.build import PatternSpec, make_shared
from gpufusion.fusion.sampler.model import Model
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.spatial import coordinates
from gpufusion.prepare.problem import Problem

if TYPE_CHECKING:
    from gpufusion.fusion.nsd import NSD

# The five slopes are a common one, and smaller differences from it.
_SLOPE_PRIOR = 1.0 + 0.15 * np.eye(len(PARTS))
# Every site is a knot up to the first, and up to the second if fewer knots would lose much.
_FEW_SITES, _MANY_SITES = 128, 250
_KNOT_COUNTS = (25, 50, 100)
# The slope varies too little to be worth more than its broadest functions.
_SLOPE_RANK = 12
# Stricter than usual, since skewed data make the Gaussian p-value too small.
_CLEAR_RELATION = 1e-3
# The least weight of a value that the pilot uses.
RELIABLE = 0.4
# Values in the per-date eigenvectors.
_MOST_ROTATION_VALUES = 20_000_000


def _swing(covariate: CovariateModel, days: np.ndarray) -> np.ndarray:
    """The covariate's lake curve on ``days``, standardised over the fitted range."""
    whole = covariate.lake_parts(even_days(covariate.basis))[0].mean
    curve = covariate.lake_parts(days)[0].mean[0]
    return (curve - whole.mean()) / whole.std() if whole.std() > 1e-6 else np.zeros(len(days))


def _time_basis(spec: "NSD", problem: Problem, p: Parameters, swing: np.ndarray) -> TimeBasis:
    """``swing`` is on `even_days`."""
    basis = TimeBasis(spec.basis, spec.n_basis or 4, problem.start, problem.stop, spec.period_days)
    if spec.n_basis:
        return basis
    if spec.basis == "fourier":
        harmonics = np.clip(round(spec.period_days / p["spline_days"] / 2), 1, 6)
        return replace(basis, size=2 * int(harmonics) + 1)
    basis = replace(basis, size=basis_size(p, problem.response_days, problem.stop - problem.start))
    # Sites that swing more than others need a basis that can follow the swing.
    amplitude, grid = p["amplitude_field"] + p["amplitude_site"], even_days(basis)
    while basis.size < min(len(problem.response_days), MOST_BASIS_FUNCTIONS):
        missed = np.var(swing - basis.evaluate(grid) @ basis.approximate(grid) @ swing)
        if missed < 0.05 or amplitude * missed < 0.05 * (p["response"] + p["daily"]):
            break
        basis = replace(basis, size=min(basis.size * 5 // 4 + 1, MOST_BASIS_FUNCTIONS))
    return basis


def _knots(spec: "NSD", sites: np.ndarray, dates: int, p: Parameters) -> np.ndarray:
    """The fewest knots whose lost variance is small beside what each site has of its own."""
    if spec.knots is not None:
        return sites if isinstance(spec.knots, str) else covering_knots(sites, spec.knots)
    most = max(int(np.sqrt(_MOST_ROTATION_VALUES / dates)), _KNOT_COUNTS[0])
    if len(sites) <= min(_FEW_SITES, most):
        return sites
    field = p["offset_field"] + p["amplitude_field"] + p["intercept"] + p["daily"]
    own = p["offset_site"] + p["amplitude_site"] + p["coefficient"] + p["response"]
    for count in _KNOT_COUNTS:
        knots = covering_knots(sites, min(count, most))
        lost = SpatialBasis.build(spec.correlation, p["decay"], knots).lost_variance(sites).mean()
        if field * lost < 0.25 * own:
            return knots
    return sites if len(sites) <= min(_MANY_SITES, most) else knots


def _variances(p: Parameters, basis: TimeBasis, slope_regressor: np.ndarray) -> dict[str, float]:
    """The pilot's variances as the sampler defines them, kept clear of zero."""
    floor = 0.02 * (p["response"] + p["daily"])
    variances = {name: p[name] + floor for name in TERMS if not name.startswith("lake")}
    per_coefficient = SPLINE_VARIANCE if basis.kind == "bspline" else basis.size
    for name in ("intercept", "coefficient"):
        variances[name] /= per_coefficient
    # The pilot has no varying slope. Allow it a tenth of the intercept's effect to begin with.
    typical = float(np.mean(slope_regressor**2))
    return variances | {"slope": 1 / (typical / (0.1 * variances["intercept"]) + 10)}


def _fit_response_pilot(
    spec: "NSD", problem: Problem, values: np.ndarray, sites: np.ndarray, parts: list[Part],
    swing: np.ndarray,
) -> Pilot:  # fmt: skip
    span, decay = max(problem.stop - problem.start, 1), spec._given_decay()
    fixed = {} if decay is None else {"decay": decay}
    if spec.n_basis and spec.basis == "bspline":
        fixed["spline_days"] = span / (spec.n_basis - 3)
    samples = choose_samples(np.isfinite(values), sites)
    means = [np.broadcast_to(part.mean, values.shape) for part in parts]
    regressors = [np.column_stack([mean[sample] for mean in means]) for sample in samples]
    days, family = problem.response_days, spec.correlation
    data = PilotData(values, days, sites, family, span, swing, samples, regressors, _SLOPE_PRIOR)
    return fit_pilot(data, fixed)


def auto_plan(
    spec: "NSD", problem: Problem, backend: Backend, check: Callable[[TimeBasis, int], None]
) -> Plan:
    """``check`` gets the basis and the number of knots, before anything of their size is built."""
    # The pilot gives every value one noise, so it is spared those of low weight.
    reliable = np.where(problem.count >= RELIABLE, problem.response, np.nan)
    centre, scale = float(np.nanmean(reliable)), float(np.nanstd(reliable))
    values, days = (problem.response - centre) / scale, problem.response_days
    in_km = spec._in_km(by_default=True)
    sites = coordinates(problem, problem.site_xy, in_km)

    splines = spec.n_basis if spec.basis == "bspline" else None
    covariate = CovariateModel.fit(problem, spec.correlation, splines)
    # Set-up stays on the host, so that every back end samples the very same posterior.
    curves = covariate.pixel_curves(get_backend("numpy"), problem.covariate[problem.site_pixel])
    parts = [*covariate.lake_parts(days), *covariate.pixel_parts(curves, days)]
    reliable = (reliable - centre) / scale
    pilot = _fit_response_pilot(spec, problem, reliable, sites, parts, _swing(covariate, days))
    p, p_value = pilot.parameters, pilot.p_value
    unrelated = (
        f"The covariate ({problem.covariate_attrs['name']}) shows no clear relation to the "
        f"response (p = {p_value:.2g}), so it adds little or nothing and the maps rest on the "
        "response. Check the covariate's variable, dates and transform."
    )

    grid = even_days(covariate.basis)
    swing = _swing(covariate, grid)
    basis = _time_basis(spec, problem, p, swing)
    design, decays = basis.evaluate(days), spec._decays(p["decay"])
    knots = _knots(spec, sites, len(days), p)
    check(basis, len(knots))
    intercept = SpatialBasis.build(spec.correlation, decays["intercept"], knots).without_level()
    slope = SpatialBasis.build(spec.correlation, decays["slope"], knots)
    bases = {
        "intercept": intercept.aligned(sites, max(len(intercept.whitener) - 1, 1)),
        "slope": slope.aligned(sites, _SLOPE_RANK),
    }

    offsets = SLOPE_CORRECTION * (curves.offset.mean[:, 0] - curves.offset.mean.mean())
    patterns = [PatternSpec("offset", basis.constant, offsets)]
    amplitude = basis.approximate(grid) @ swing
    if np.std(design @ amplitude) > 0.05:
        patterns.append(PatternSpec("amplitude", amplitude, np.zeros(len(sites))))
    terms = AutoTerms(
        centre,
        scale,
        covariate,
        p,
        slopes=pilot.slopes.tolist(),
        slope_variances=pilot.slope_covariance.diagonal().tolist(),
        typical_variances=[
            float((q.variance * problem.count).sum() / problem.count.sum()) for q in parts
        ],
        patterns={pattern.name: pattern.coefficients.tolist() for pattern in patterns},
        mean_offset=float(curves.offset.mean.mean()),
    )

    explained = terms.explained(parts)
    left, scatter = values - explained, problem.scatter.sum() / scale**2
    coefficients = covariate.slope_coefficients(curves, basis)
    variances = _variances(p, basis, coefficients)
    if "amplitude" not in terms.patterns:
        del variances["amplitude_field"], variances["amplitude_site"]
    at_sites = [field.evaluate(sites) for field in bases.values()]
    shared = make_shared(
        backend,
        design=design,
        response=left.T,
        count=problem.count.T,
        scatter=scatter,
        basis=at_sites[0],
        patterns=patterns,
        lake_covariance=terms.lake_covariance(basis, intercept.level_variance, days, days),
    )
    model = Model(
        backend,
        observed_series(backend, basis, days, left, problem.count, scatter),
        backend.to_device(coefficients[None]),
        FIELDS,
        FieldRegression(backend, at_sites, sites),
        {name: spec.prior_rate or variance for name, variance in variances.items()},
        shared,
    )
    settings = {
        "knots": "all" if len(knots) == len(sites) else len(knots),
        **spec._resolved_reach(p["decay"], in_km),
        "covariate_slopes": dict(
            zip(PARTS, (pilot.slopes * scale / covariate.scale).tolist(), strict=True)
        ),
        "covariate_p_value": p_value,
    }
    fixed_part = centre + scale * explained
    return Plan(
        model, variances, basis, bases, in_km, settings, terms.to_dataset(), fixed_part, scale,
        covariate.scale, (unrelated,) if p_value > _CLEAR_RELATION else (),
    )  # fmt: skip
