"""Fit declared models with the Gibbs engine."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.estimate import Estimate, kept_draws, monitored_points, sampled_estimate
from gpufusion.fusion.published import mean_slopes
from gpufusion.fusion.sampler.model import State
from gpufusion.fusion.sampler.plan import make_plan
from gpufusion.fusion.sampler.stand_ins import sampled_errors
from gpufusion.fusion.spectra.auto import ComponentSampler, part_of
from gpufusion.fusion.spectra.split import Split
from gpufusion.mcmc.loop import Sampling, run
from gpufusion.prepare.problem import Problem


def _stored(
    declared: Declared,
    problem: Problem,
    state: State,
    kept: dict[str, np.ndarray],
    backend: Backend,
) -> xr.Dataset:
    """The model, with what its chains made of the noise."""
    if state.shifts is None:
        return declared.to_dataset()
    sums = {name: backend.to_host(getattr(state.shifts, name)) for name in ("by_sample", "by_site")}
    variance = float(np.mean(1 / kept["response_precision"]))
    equation, samples = sampled_errors(
        declared.equation, problem, state.shifts._replace(**sums), variance
    )
    return declared._replace(equation=equation).to_dataset().assign(samples.to_dataset())


def by_gibbs(
    split: Split, declared: Sequence[Declared], sampling: Sampling, backend: Backend, budget: float
) -> Estimate:
    """``budget`` is the multiply-adds that may go on settling the precisions."""
    problem, points = split.whole, monitored_points(split.whole)
    plans = [
        make_plan(one.equation, own, backend, points[: own.response.ndim])
        for one, own in zip(declared, split.problems, strict=True)
    ]
    scales = split.scales(declared)
    if sampling.checkpoint is not None:
        sampling.checkpoint.model = split.merge([one.to_dataset() for one in declared])
    if split.reduction is None:
        result = run(plans[0].sampler, sampling, budget)
        kept, known, units = [result.kept], plans[0].known, (scales[0], declared[0].covariate_scale)
    else:
        curves, (shares, rest) = split.curves(points), split.reduction.band_noise()
        loadings, noise = scales[:, None] * curves[1:], (scales[:, None] ** 2 * shares, rest)
        result = run(
            ComponentSampler([p.sampler for p in plans], loadings, noise), sampling, budget
        )
        kept, units = [part_of(result.kept, k) for k in range(len(plans))], (1.0, 1.0)
        known = curves[0] + (curves[1:] * np.array([plan.known for plan in plans])).sum(axis=0)
    states = [result.state] if split.reduction is None else result.state
    parts = [
        _stored(one, own, state, draws, backend).assign(kept_draws(draws, plan.dimensions))
        for one, own, state, draws, plan in zip(
            declared, split.problems, states, kept, plans, strict=True
        )
    ]
    settings = split.settings([one.settings for one in declared]) | {"engine": "gibbs"}
    if plans[0].sampler.model.others:
        settings["covariates"] = mean_slopes(declared[0].equation, problem, kept[0])
    return sampled_estimate(problem, result, split.merge(parts), settings, known, units)
