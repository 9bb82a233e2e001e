"""One method on one fold. A task is a pure function of picklable arguments."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend import get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.cluster.tasks import task_seed
from gpufusion.fusion.base import FusionModel
from gpufusion.mcmc.diagnostics import ROUGH_LIMITS
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import any_band
from gpufusion.validation.baselines import predict_baseline
from gpufusion.validation.folds import Fold


class FoldResult(NamedTuple):
    """Arrays are (N,), over the fold's hidden observations."""

    observed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray | None
    seconds: float
    converged: bool = True
    notes: tuple[str, ...] = ()
    wavelength: np.ndarray | None = None


def run_fold(
    method: FusionModel | str,
    problem: Problem,
    fold: Fold,
    index: int,
    sampling: Sampling,
    backend: str,
) -> FoldResult:
    """Fit a model, or a named baseline, without the fold's responses, and predict them.

    They are removed before anything else happens, so no scaling or tuning can see them.
    """
    start, training = time.perf_counter(), problem.without(fold.hidden)
    if np.nanmin(training.response) == np.nanmax(training.response):
        raise InputError("A fold leaves only equal responses to fit. Use more folds or more data.")
    kept = any_band((problem.count > 0) & ~fold.hidden).any(axis=1)
    places = problem.sites._replace(site=np.where(kept, np.cumsum(kept) - 1, -1)).take(fold.sites)
    days = problem.response_days[fold.dates]
    observed = problem.response[np.ix_(fold.sites, fold.dates)]
    bands = None
    if fold.bands is not None:
        bands, observed = problem.bands("response")[fold.bands], observed[:, :, fold.bands]
    seen = np.isfinite(observed)
    wavelength = None if bands is None else bands[np.nonzero(seen)[2]]
    if isinstance(method, str):
        with single_threaded_blas():
            mean = predict_baseline(method, training, places, days, bands)
        seconds = time.perf_counter() - start
        return FoldResult(observed[seen], mean[seen], None, seconds, wavelength=wavelength)

    device = get_backend(backend)
    seed = task_seed(sampling.seed, index)
    fit, notes = method._fit(training, replace(sampling, seed=seed, rough=True), device)
    mean, variance = fit._moments(places, days, bands, device)
    converged = fit._settled(*ROUGH_LIMITS)
    seconds = time.perf_counter() - start
    return FoldResult(
        observed[seen], mean[seen], np.sqrt(variance[seen]), seconds, converged, notes, wavelength
    )
