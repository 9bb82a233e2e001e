"""Fit declared models with the Gibbs engine."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.estimate import Estimate, kept_draws, monitored_points, sampled_estimate
from gpufusion.fusion.sampler.plan import make_plan
from gpufusion.fusion.spectra.auto import ComponentSampler, part_of
from gpufusion.fusion.spectra.split import Split
from gpufusion.mcmc.loop import Sampling, run


def by_gibbs(
    split: Split, declared: Sequence[Declared], sampling: Sampling, backend: Backend, budget: float
) -> Estimate:
    """``budget`` is the multiply-adds that may go on settling the precisions."""
    problem, points = split.whole, monitored_points(split.whole)
    plans = [
        make_plan(one.equation, own, backend, points[: own.response.ndim])
        for one, own in zip(declared, split.problems, strict=True)
    ]
    datasets, scales = [one.to_dataset() for one in declared], split.scales(declared)
    if sampling.checkpoint is not None:
        sampling.checkpoint.model = split.merge(datasets)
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
    parts: list[xr.Dataset] = [
        dataset.assign(kept_draws(draws, plan.dimensions))
        for dataset, draws, plan in zip(datasets, kept, plans, strict=True)
    ]
    settings = split.settings([one.settings for one in declared]) | {"engine": "gibbs"}
    return sampled_estimate(problem, result, split.merge(parts), settings, known, units)
