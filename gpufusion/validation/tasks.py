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
from gpufusion.prepare.problem import Places, Problem
from gpufusion.prepare.source import any_band
from gpufusion.validation.baselines import predict_baseline
from gpufusion.validation.folds import Fold
from gpufusion.validation.scores import Observed, observed_within, sample_scores


class FoldResult(NamedTuple):
    samples: pd.DataFrame  # from `sample_scores`, with a ``wavelength`` for spectra
    seconds: float
    converged: bool = True
    notes: tuple[str, ...] = ()


class _Split(NamedTuple):
    """What a fold leaves to fit, and what is then to be predicted."""

    training: Problem
    places: Places
    days: np.ndarray
    bands: np.ndarray | None
    seen: np.ndarray  # which of those places, days and bands have a response
    observed: Observed  # the responses there

    def scores(self, predicted: Predictive | np.ndarray) -> pd.DataFrame:
        samples = sample_scores(self.observed, predicted)
        if self.bands is not None:
            samples["wavelength"] = self.bands[np.nonzero(self.seen)[2]]
        return samples


def _split(problem: Problem, fold: Fold, takes_bounds: bool) -> _Split:
    """The fold's responses are removed before all else, so no scaling or tuning can see them."""
    hidden = fold.hidden if takes_bounds else fold.hidden | problem.bounds
    training = problem.without(hidden)
    if not training.observations or np.nanmin(training.response) == np.nanmax(training.response):
        raise InputError("A fold leaves only equal responses to fit. Use more folds or more data.")
    kept = any_band((problem.count > 0) & ~hidden).any(axis=1)
    places = problem.sites._replace(site=np.where(kept, np.cumsum(kept) - 1, -1)).take(fold.sites)
    days = problem.response_days[fold.dates]
    bands = None if fold.bands is None else problem.bands("response")[fold.bands]
    block = np.ix_(*(mask for mask in fold if mask is not None))
    observed = observed_within(problem.response, problem.side).take(block)
    seen = np.isfinite(observed.values)
    return _Split(training, places, days, bands, seen, observed.take(seen))


def run_baseline_fold(name: str, problem: Problem, fold: Fold) -> FoldResult:
    """Predict the fold's responses from the rest, by one of the `BASELINES`."""
    start = time.perf_counter()
    split = _split(problem, fold, takes_bounds=False)
    with single_threaded_blas():
        predicted = predict_baseline(name, split.training, split.places, split.days, split.bands)
    seconds = time.perf_counter() - start
    return FoldResult(split.scores(predicted[split.seen]), seconds)


def run_model_fold(
    model: FusionModel,
    problem: Problem,
    fold: Fold,
    index: int,
    sampling: Sampling,
    device: Backend,
) -> FoldResult:
    """Fit a model without the fold's responses, and predict them."""
    start = time.perf_counter()
    split = _split(problem, fold, model._takes_bounds)
    sampling = replace(sampling, seed=task_seed(sampling.seed, index), rough=True)
    fit, notes = model._fit(split.training, sampling, device)
    predicted = fit._predictive(split.places, split.days, split.bands, device).take(split.seen)
    converged = fit._settled(*ROUGH_LIMITS)
    seconds = time.perf_counter() - start
    return FoldResult(split.scores(predicted), seconds, converged, notes)


def run_fold(
    method: FusionModel | str,
    problem: Problem,
    fold: Fold,
    index: int,
    sampling: Sampling,
    backend: str,
) -> FoldResult:
    """A model's or a named baseline's fold as a task, which opens the back end where it runs."""
    if isinstance(method, str):
        return run_baseline_fold(method, problem, fold)
    return run_model_fold(method, problem, fold, index, sampling, get_backend(backend))


def run_folds_together(
    method: FusionModel | str,
    problem: Problem,
    folds: Sequence[Fold],
    sampling: Sampling,
    device: Backend,
) -> Iterator[FoldResult]:
    """Every fold in this process. On a GPU the exact engine factorises several at once."""
    if isinstance(method, str):
        yield from (run_baseline_fold(method, problem, fold) for fold in folds)
        return
    numbers = range(len(folds))
    size = fits_at_once(device, problem.observations) if method._may_be_exact else 1

    def run(k: int, backend: Backend) -> FoldResult:
        return run_model_fold(method, problem, folds[k], k, sampling, backend)

    for first in numbers[::size]:
        group = numbers[first : first + size]
        results = in_lockstep(device, run, group) if len(group) > 1 else [run(first, device)]
        yield from (result._replace(seconds=result.seconds / len(group)) for result in results)
