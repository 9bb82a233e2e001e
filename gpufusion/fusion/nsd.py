"""Nonparametric statistical downscaling."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from gpufusion._errors import InputError
from gpufusion.backend import Backend
from gpufusion.bases.spectrum import tensor_rows
from gpufusion.bases.time import BASES, YEAR, TimeBasis
from gpufusion.fusion.auto.plan import auto_plan
from gpufusion.fusion.base import (
    Estimate,
    FusionModel,
    kept_draws,
    monitored_points,
    sampled_estimate,
)
from gpufusion.fusion.memory import Sizes, check_memory
from gpufusion.fusion.plan import Plan
from gpufusion.fusion.published import published_plan, published_sizes
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.fusion.spatial import SpatialSettings
from gpufusion.fusion.spectra.auto import ComponentSampler, nest, part_of
from gpufusion.fusion.spectra.reduction import Reduction
from gpufusion.mcmc.loop import Sampling, run
from gpufusion.prepare import checks
from gpufusion.prepare.problem import Problem

# The published precisions are quoted in papers. Auto's are a means to the maps.
_PRECISION_BUDGETS = {"published": 4e10, "auto": 1e10}

_DIMENSIONS = {
    "intercept": ("coefficient", "intercept_function"),
    "slope": ("coefficient", "slope_function"),
    "response_precision": ("response_wavelength",),
    "covariate_precision": ("covariate_wavelength",),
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
        transform: ``"none"``, ``"log"``, or for spectra ``"area"``: of the response.
        covariate_transform: The same for the covariate.
        max_distance_km: The farthest a station may lie from its pixel. Two pixel widths if unset.
        xy_units: ``"m"`` or ``"km"``, for projected coordinates that do not declare theirs.
        preset: ``"auto"`` sets itself up from the data and does not depend on their units.
            ``"published"`` is the papers' model exactly.
        basis: ``"bspline"`` or ``"fourier"``.
        n_basis: Basis functions over time: at least 4 B-splines, or an odd number of Fourier terms.
        period_days: The period of the Fourier basis.
        n_spectral_basis: For spectra, functions over wavelength: at least 4 B-splines under
            ``published``, and components learned from the data under ``auto``.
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
    _takes_spectra: ClassVar[bool] = True

    basis: str = "bspline"
    n_basis: int | None = None
    period_days: float = YEAR
    n_spectral_basis: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_spatial()
        checks.one_of("basis", self.basis, BASES)
        checks.require_positive(self, "period_days")
        checks.require_whole(self, "n_basis", 4 if self.basis == "bspline" else 1)
        checks.require_whole(self, "n_spectral_basis", 4 if self.preset == "published" else 1)
        if self.basis == "fourier" and self.n_basis and self.n_basis % 2 == 0:
            raise InputError(
                "A Fourier basis is a constant and sine-cosine pairs. Make n_basis odd."
            )

    def _check_bands(self, problem: Problem) -> None:
        if self.n_spectral_basis and not problem.spectral:
            raise InputError(
                "--n-spectral-basis is set, but the sources have no bands. Leave it out, or read "
                "the bands with a pattern such as --response-var 'Rw*'."
            )

    def _plan(self, problem: Problem, chains: int, backend: Backend, copies: int = 1) -> Plan:
        def check(basis: TimeBasis, knots: int | str, q: int = 1) -> None:
            knots = len(problem.site_xy) if isinstance(knots, str) else knots
            sizes = Sizes(
                chains, q * basis.size, q * basis.bands, knots, self.preset == "auto", copies
            )
            check_memory(problem, sizes, backend)

        self._check_knots(len(problem.site_xy))
        basis, q, knots = published_sizes(self, problem)
        if self.preset == "published":
            check(basis, knots, q)
            return published_plan(self, problem, backend)
        # The least that the pilot could choose, so as not to run it in vain.
        check(replace(basis, size=self.n_basis or 4), knots)
        return auto_plan(self, problem, backend, check)

    def _describe(self, plan: Plan, sampling: Sampling, subject: str = "") -> dict[str, Any]:
        """Announce a plan, and return its settings."""
        settings = {"n_basis": plan.time_basis.size} | plan.settings
        reach = "range_km" if plan.in_km else "decay"
        size = f" x {plan.spectral_basis.size}" if plan.spectral_basis else ""
        sampling.announce(
            f"NSD ({self.preset}{subject}) on {plan.model.backend.name}: "
            f"{settings['n_basis']}{size} basis functions, knots: {settings['knots']}, "
            f"{reach}: {settings[reach]:.3g}."
        )
        return settings

    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        if problem.spectral and self.preset == "auto":
            return self._estimate_components(problem, sampling, backend)
        plan, points = self._plan(problem, sampling.chains, backend), monitored_points(problem)
        settings = self._describe(plan, sampling)
        result = run(_sampler(plan, problem, points), sampling, _PRECISION_BUDGETS[self.preset])
        fixed = 0.0 if plan.fixed_part is None else plan.fixed_part[points]
        stored, units = _stored(plan, result.kept), (plan.scale, plan.covariate_scale)
        estimate = sampled_estimate(problem, result, stored, settings, fixed, units)
        return estimate._replace(notes=plan.notes)

    def _estimate_components(
        self, problem: Problem, sampling: Sampling, backend: Backend
    ) -> Estimate:
        reduction = Reduction.fit(problem, self.n_spectral_basis)
        sites, dates, bands = monitored_points(problem)
        plans, samplers, components = [], [], []
        for k, own in enumerate(reduction.problems(problem)):
            plans.append(plan := self._plan(own, sampling.chains, backend, len(reduction.blends)))
            subject = f", component {k + 1} of {len(reduction.blends)}"
            components.append(self._describe(plan, sampling, subject))
            samplers.append(_sampler(plan, own, (sites, dates)))
        curves = reduction.at(problem.bands("response")[bands])[0]
        scales, (shares, rest) = np.array([[plan.scale] for plan in plans]), reduction.band_noise()
        sampler = ComponentSampler(samplers, scales * curves[1:], (scales**2 * shares, rest))
        result = run(sampler, sampling, _PRECISION_BUDGETS[self.preset])

        parts = [nest(_stored(plan, part_of(result.kept, k)), k) for k, plan in enumerate(plans)]
        stored = xr.merge([reduction.to_dataset(), *parts], combine_attrs="no_conflicts")
        scores = np.array([np.asarray(plan.fixed_part)[sites, dates] for plan in plans])
        fixed = curves[0] + (curves[1:] * scores).sum(axis=0)
        settings = {"n_spectral_basis": len(plans), "components": components}
        estimate = sampled_estimate(problem, result, stored, settings, fixed, (1.0, 1.0))
        return estimate._replace(notes=plans[0].notes)


def _sampler(plan: Plan, problem: Problem, points: tuple[np.ndarray, ...]) -> NsdSampler:
    sites, dates, *bands = points
    design = plan.time_basis.evaluate(problem.response_days[dates])
    if plan.spectral_basis:
        design = tensor_rows(
            design, plan.spectral_basis.evaluate(problem.bands("response")[bands[0]])
        )
    return NsdSampler(plan.model, plan.variances, design, (sites, dates))


def _stored(plan: Plan, kept: dict[str, np.ndarray]) -> xr.Dataset:
    bases = [basis.to_dataset(name) for name, basis in plan.bases.items()]
    attrs = {"time_basis": json.dumps(asdict(plan.time_basis)), "in_km": int(plan.in_km)}
    if plan.spectral_basis:
        attrs["spectral_basis"] = json.dumps(asdict(plan.spectral_basis))
    return xr.merge([plan.stored, kept_draws(kept, _DIMENSIONS), *bases]).assign_attrs(attrs)
