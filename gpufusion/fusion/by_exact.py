"""Fit the default model with the exact engine."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpufusion.backend import Backend
from gpufusion.fusion.auto.covariate import fit_channels
from gpufusion.fusion.auto.declare import as_written, in_basis_form, pilot_slopes
from gpufusion.fusion.auto.pilot import slopes_of
from gpufusion.fusion.auto.regressors import PixelError
from gpufusion.fusion.auto.setup import Setup, set_up
from gpufusion.fusion.costs import exact_effort
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.estimate import Estimate, monitored_points, sampled_estimate
from gpufusion.fusion.exact.engine import Effort, Solved, solve
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.spectra.split import Split
from gpufusion.fusion.terms import Lake
from gpufusion.mcmc.diagnostics import MONITORED, summarise_independent
from gpufusion.mcmc.loop import Run, Sampling

# Draws in `posterior`: for a fit, and for a fold, whose scores do not use them.
_DRAWS, _ROUGH_DRAWS = 1000, 8


def _solve(
    spec: NsdSettings, setup: Setup, effort: Effort, backend: Backend
) -> tuple[Declared, Solved]:
    if spec._asks_for_basis_form:
        declared = in_basis_form(spec, setup, pilot_slopes(setup))
        solved = solve(declared.equation, setup.data, effort, backend)
        return declared._replace(equation=solved.likelihood.equation), solved
    # With many observations, the blocks bring the search most of the way at little cost.
    equation, start = setup.head_start
    solved = solve(equation, setup.data, effort, backend, start)
    setup = replace(setup, equation=solved.likelihood.equation)
    slopes = slopes_of(setup.equation, solved.mode.solution)
    return as_written(spec, setup, solved.mode.logs, slopes), solved


def _trace(
    solved: Solved, points: tuple[np.ndarray, ...], rng: np.random.Generator, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    """Draws in standard units, under the names that the Gibbs engine gives its own."""
    equation, data = solved.likelihood.equation, solved.likelihood.blocks[0].data
    logs, fused = solved.draw(rng, data.rows(*points[:2]), shape)
    unsampled = {
        term.name
        for term in equation.terms
        if isinstance(term.reach, Lake) or isinstance(term.regressor, PixelError)
    }
    # The noise's precision is that of a sound sample, whatever its class and its station.
    noise, site = equation.noise, data.grid.site[data.site]
    logs[..., [v is noise.variance for v in equation.parameters]] += np.log(
        noise.at(site)[0].mean()
    )
    return {
        f"{variance.name}_precision": np.exp(-logs[..., k])
        for k, variance in enumerate(equation.variances)
        if variance.name not in unsampled
    } | {MONITORED: fused}


def _stored(declared: Declared, solved: Solved) -> xr.Dataset:
    stored = declared.to_dataset().assign(solved.posterior.to_dataset())
    if solved.samples is not None:
        stored.update(solved.samples.to_dataset())
    return stored


def _spectral_trace(
    split: Split,
    declared: list[Declared],
    traces: list[dict[str, np.ndarray]],
    loadings: np.ndarray,
) -> dict[str, np.ndarray]:
    """The components' draws, summed to spectra in the data's units, less the mean spectrum."""
    assert split.reduction is not None
    shares, rest = split.reduction.band_noise()
    scores = [
        one.equation.scaler.restore(trace[MONITORED])
        for one, trace in zip(declared, traces, strict=True)
    ]
    noises = np.stack([1 / trace["response_precision"] for trace in traces], axis=2)
    noises = noises * split.scales(declared) ** 2
    fused = sum(loading * score for loading, score in zip(loadings, scores, strict=True))
    return {"response_precision": 1 / (noises @ shares + rest), MONITORED: np.asarray(fused)}


def by_exact(spec: NsdSettings, split: Split, sampling: Sampling, backend: Backend) -> Estimate:
    points = monitored_points(split.whole)
    rng = np.random.default_rng(sampling.seed)
    draws = _ROUGH_DRAWS if sampling.rough else sampling.draws or _DRAWS
    channels = fit_channels(split.problems[0], backend)
    # They cost half as much again, and on scattered places have not been worth it.
    cloud_terms = not spec._asks_for_basis_form and any(channel.gridded for channel in channels)
    declared, traces, parts, settled, effective = [], [], [], [], []
    for k, problem in enumerate(split.problems):
        setup = set_up(spec, problem, channels, cloud_terms)
        one, solved = _solve(spec, setup, exact_effort(problem), backend)
        sampling.announce(
            f"NSD (auto{split.subject(k)}) on {backend.name}, solved exactly: "
            f"{problem.observations} values, {one.describe(spec._asks_for_basis_form)}."
        )
        declared.append(one)
        traces.append(_trace(solved, points, rng, (sampling.chains, draws)))
        parts.append(_stored(one, solved))
        settled.append(solved.found)
        effective.append(solved.posterior.effective_nodes)

    if split.reduction is None:
        trace, fixed_part = traces[0], declared[0].equation.scaler.centre
        units = split.scales(declared)[0], declared[0].covariate_scale
    else:
        curves = split.curves(points)
        trace, fixed_part = _spectral_trace(split, declared, traces, curves[1:]), curves[0]
        units = 1.0, 1.0
    diagnostics = summarise_independent(trace, min(effective))
    run = Run(trace, kept={}, diagnostics=diagnostics, warmup=0, draws=draws)
    stored = split.merge(parts).assign_attrs(found=int(all(settled)))
    settings = split.settings([one.settings for one in declared]) | {"engine": "exact"}
    return sampled_estimate(split.whole, run, stored, settings, fixed_part, units)
