"""One method on one fold. A task is a pure function of picklable arguments."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpufusion._errors import InputError
from gpufusion.backend import Backend, get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.backend.lockstep import fits_at_once, in_lockstep
from gpufusion.cluster.tasks import task_seed
from gpufusion.fusion.base import FusionModel
from gpufusion.mcmc.diagnostics import ROUGH_LIMITS
from gpufusion.mcmc.loop import Sampling
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import any_band
from gpufusion.validation.baselines import predict_baseline
from gpufusion.validation.folds import Fold
from gpufusion.validation.scores import observed_within, sample_scores


class FoldResult(NamedTuple):
    samples: pd.DataFrame  # from `sample_scores`, with a ``wavelength`` for spectra
    seconds: float
    converged: bool = True
    notes: tuple[str, ...] = ()


def run_fold(
    method: FusionModel | str,
    problem: Problem,
    fold: Fold,
    index: int,
    sampling: Sampling,
    backend: str | Backend,
) -> FoldResult:
    """Fit a model, or a named baseline, without the fold's responses, and predict them.

    They are removed before anything else happens, so no scaling or tuning can see them.
    """
    start, hidden = time.perf_counter(), fold.hidden
    if isinstance(method, str) or not method._takes_bounds:
        hidden = hidden | problem.bounds
    training = problem.without(hidden)
    if not training.observations or np.nanmin(training.response) == np.nanmax(training.response):
        raise InputError("A fold leaves only equal responses to fit. Use more folds or more data.")
    kept = any_band((problem.count > 0) & ~hidden).any(axis=1)
    places = problem.sites._replace(site=np.where(kept, np.cumsum(kept) - 1, -1)).take(fold.sites)
    days, masks, bands = problem.response_days[fold.dates], [fold.sites, fold.dates], None
    if fold.bands is not None:
        masks, bands = [*masks, fold.bands], problem.bands("response")[fold.bands]
    observed = observed_within(problem.response, problem.side).take(np.ix_(*masks))
    seen = np.isfinite(observed.values)

    predicted: Predictive | np.ndarray
    if isinstance(method, str):
        with single_threaded_blas():
            predicted = predict_baseline(method, training, places, days, bands)[seen]
        converged, notes = True, tuple[str, ...]()
    else:
        device = get_backend(backend) if isinstance(backend, str) else backend
        seed = task_seed(sampling.seed, index)
        fit, notes = method._fit(training, replace(sampling, seed=seed, rough=True), device)
        predicted = fit._predictive(places, days, bands, device).take(seen)
        converged = fit._settled(*ROUGH_LIMITS)
    seconds, samples = time.perf_counter() - start, sample_scores(observed.take(seen), predicted)
    if bands is not None:
        samples["wavelength"] = bands[np.nonzero(seen)[2]]
    return FoldResult(samples, seconds, converged, notes)


def run_folds_together(
    method: FusionModel | str,
    problem: Problem,
    folds: Sequence[Fold],
    sampling: Sampling,
    device: Backend,
) -> Iterator[FoldResult]:
    """Every fold in this process. On a GPU the exact engine factorises several at once."""
    numbers, size = range(len(folds)), 1
    if not isinstance(method, str) and method._may_be_exact:
        size = fits_at_once(device, problem.observations)

    def run(k: int, own: Backend) -> FoldResult:
        return run_fold(method, problem, folds[k], k, sampling, own)

    for first in numbers[::size]:
        group = numbers[first : first + size]
        results = in_lockstep(device, run, group) if len(group) > 1 else [run(first, device)]
        yield from (own._replace(seconds=own.seconds / len(group)) for own in results)
