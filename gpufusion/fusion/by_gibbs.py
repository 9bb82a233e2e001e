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
        make_plan(one.equation, subproblem, backend, points[: subproblem.response.ndim])
        for one, subproblem in zip(declared, split.problems, strict=True)
    ]
    scales = split.scales(declared)
    if sampling.checkpoint is not None:
        sampling.checkpoint.model = split.merge([one.to_dataset() for one in declared])
    if split.reduction is None:
        result = run(plans[0].sampler, sampling, budget)
        kept, states = [result.kept], [result.state]
        fixed_part, units = plans[0].known, (scales[0], declared[0].covariate_scale)
    else:
        curves = split.curves(points)
        shares, rest = split.reduction.band_noise()
        sampler = ComponentSampler(
            [plan.sampler for plan in plans],
            loadings=scales[:, None] * curves[1:],
            noise=(scales[:, None] ** 2 * shares, rest),
        )
        result = run(sampler, sampling, budget)
        kept, states = [part_of(result.kept, k) for k in range(len(plans))], result.state
        fixed_scores = np.array([plan.known for plan in plans])
        fixed_part, units = curves[0] + (curves[1:] * fixed_scores).sum(axis=0), (1.0, 1.0)
    parts = [
        _stored(one, subproblem, state, draws, backend).assign(kept_draws(draws, plan.dimensions))
        for one, subproblem, state, draws, plan in zip(
            declared, split.problems, states, kept, plans, strict=True
        )
    ]
    settings = split.settings([one.settings for one in declared]) | {"engine": "gibbs"}
    if plans[0].sampler.model.others:
        settings["covariates"] = mean_slopes(declared[0].equation, problem, kept[0])
    return sampled_estimate(problem, result, split.merge(parts), settings, fixed_part, units)
