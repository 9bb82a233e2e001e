"""Nonparametric statistical downscaling."""

import json
from dataclasses import asdict, dataclass
from typing import ClassVar

import xarray as xr

from gpufusion._errors import InputError
from gpufusion.backend import Backend
from gpufusion.bases.time import BASES, YEAR
from gpufusion.fusion import checks
from gpufusion.fusion.auto.plan import auto_plan
from gpufusion.fusion.base import (
    Estimate,
    FusionModel,
    kept_draws,
    monitored_pairs,
    sampled_estimate,
)
from gpufusion.fusion.plan import Plan
from gpufusion.fusion.published import published_plan
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.fusion.spatial import SpatialSettings
from gpufusion.mcmc.loop import Sampling, run
from gpufusion.prepare.problem import Problem

_DIMENSIONS = {
    "intercept": ("coefficient", "intercept_function"),
    "slope": ("coefficient", "slope_function"),
    "lake": ("response_time",),
    "daily": ("response_time", "intercept_function"),
} | {
    f"{pattern}_{part}": (dimension,)
    for pattern in ("offset", "amplitude")
    for part, dimension in (
        ("field", "intercept_function"),
        ("site", "site"),
        ("slope", "regressor"),
    )
}


@dataclass(frozen=True, kw_only=True)
class NSD(SpatialSettings, FusionModel):
    """Nonparametric statistical downscaling, full or with a Gaussian predictive process.

    Each location's two series are curves in one basis, and the response's coefficients are
    regressed on the covariate's with an intercept and a slope that vary over the lake. Settings
    left as ``None`` are chosen by the preset.

    Args:
        transform: ``"none"`` or ``"log"``, for the response.
        covariate_transform: The same for the covariate.
        max_distance_km: The farthest a station may lie from its pixel. Two pixel widths if unset.
        xy_units: ``"m"`` or ``"km"``, for projected coordinates that do not declare theirs.
        preset: ``"auto"`` sets itself up from the data and does not depend on their units.
            ``"published"`` is the papers' model exactly.
        basis: ``"bspline"`` or ``"fourier"``.
        n_basis: Basis functions over time: at least 4 B-splines, or an odd number of Fourier terms.
        period_days: The period of the Fourier basis.
        knots: The number of spatial knots, or ``"all"`` for one at every site (the full NSD).
        correlation: ``"exponential"``, ``"matern32"`` or ``"matern52"``.
        decay: Spatial decay per unit of the input's own coordinates, as published.
        range_km: Instead of ``decay``, the distance at which correlation falls to 0.05.
        slope_decay: The slope's ``decay``, where it differs from the intercept's.
        slope_range_km: The slope's ``range_km``, where it differs from the intercept's.
        prior_rate: B in a Gamma(2, B) prior on every precision. Under ``auto`` it applies to
            the standardised data.
    """

    name: ClassVar[str] = "nsd"

    basis: str = "bspline"
    n_basis: int | None = None
    period_days: float = YEAR

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_spatial()
        checks.one_of("basis", self.basis, BASES)
        checks.require_positive(self, "period_days")
        checks.require_whole(self, "n_basis", 4 if self.basis == "bspline" else 1)
        if self.basis == "fourier" and self.n_basis and self.n_basis % 2 == 0:
            raise InputError(
                "A Fourier basis is a constant and sine-cosine pairs. Make n_basis odd."
            )

    def _plan(self, problem: Problem, backend: Backend) -> Plan:
        self._check_knots(len(problem.site_xy))
        return (auto_plan if self.preset == "auto" else published_plan)(self, problem, backend)

    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        plan = self._plan(problem, backend)
        settings = {"n_basis": plan.time_basis.size} | plan.settings
        reach = "range_km" if plan.in_km else "decay"
        sampling.announce(
            f"NSD ({self.preset}) on {backend.name}: {settings['n_basis']} basis functions, "
            f"knots: {settings['knots']}, {reach}: {settings[reach]:.3g}."
        )
        # The published precisions are quoted in papers. Auto's are a means to the maps.
        budget = 1e10 if self.preset == "auto" else 4e10
        result = run(make_sampler(plan, problem), sampling, budget)

        fixed = 0.0 if plan.fixed_part is None else plan.fixed_part[monitored_pairs(problem)]
        bases = [basis.to_dataset(name) for name, basis in plan.bases.items()]
        stored = xr.merge([plan.stored, kept_draws(result, _DIMENSIONS), *bases]).assign_attrs(
            time_basis=json.dumps(asdict(plan.time_basis)), in_km=int(plan.in_km)
        )
        units = (plan.scale, plan.covariate_scale)
        return sampled_estimate(problem, result, stored, settings, fixed, units)._replace(
            notes=plan.notes
        )


def make_sampler(plan: Plan, problem: Problem) -> NsdSampler:
    design = plan.time_basis.evaluate(problem.response_days)
    return NsdSampler(plan.model, plan.variances, design, monitored_pairs(problem))
