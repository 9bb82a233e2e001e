"""Folds, baselines and tasks for the gap-filling models."""

import time
from dataclasses import replace

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend import get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.cluster.tasks import task_seed
from gpufusion.gapfill.clouds import borrowed_clouds
from gpufusion.gapfill.models import FillModel
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io.options import option
from gpufusion.mcmc.loop import Sampling
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.gaps import date_means, interpolate_rows
from gpufusion.validation.scores import Observed, sample_scores
from gpufusion.validation.tasks import FoldResult


def pixel_and_image_means(series: ImageSeries) -> np.ndarray:
    """Their least-squares sum. A blank image's mean is linear in time."""
    shown = np.isfinite(series.values).any(axis=0)
    images = date_means(series.values[:, shown], shrinkage=1e-9)
    images = np.interp(series.days, series.days[shown], images)
    residuals = np.nan_to_num(series.values - images)
    count = series.seen.sum(axis=1, keepdims=True)
    return residuals.sum(axis=1, keepdims=True) / np.maximum(count, 1) + images


def time_interpolation(series: ImageSeries) -> np.ndarray:
    return interpolate_rows(series.values, series.days, series.days)


FILL_BASELINES = {
    "pixel and image means": pixel_and_image_means,
    "time interpolation": time_interpolation,
}


def cloud_folds(series: ImageSeries, count: int, seed: int) -> list[np.ndarray]:
    """The dates of each fold. Every image with a value is in one."""
    if series.wavelengths is not None:
        raise InputError(
            f"{series.label}: this holds spectra, and a fill is scored on one band. Name it with "
            f"{option('var')}."
        )
    dates = np.random.default_rng(seed).permutation(
        np.flatnonzero(np.isfinite(series.values).any(axis=0))
    )
    if len(dates) < 5:
        raise InputError(f"The source has too few images to hide clouds in: {len(dates)}, not 5.")
    return [dates[k::count] for k in range(min(count, len(dates)))]


def under_clouds(
    series: ImageSeries, dates: np.ndarray, index: int, seed: int
) -> tuple[ImageSeries, np.ndarray]:
    """The series with other images' clouds on fold ``index``'s dates, and what they hide (n, T)."""
    rng = np.random.default_rng(task_seed(seed, index))
    hidden = borrowed_clouds(np.isfinite(series.values), dates, rng)
    return replace(series, values=np.where(hidden, np.float32(np.nan), series.values)), hidden


def run_cloud_fold(
    method: FillModel | str,
    series: ImageSeries,
    dates: np.ndarray,
    index: int,
    sampling: Sampling,
    backend: str,
) -> FoldResult:
    """Hide other images' clouds on these dates, and fill them by a model or a named baseline."""
    training, hidden = under_clouds(series, dates, index, sampling.seed)
    start = time.perf_counter()
    observed = Observed(series.values[hidden].astype(float))
    with single_threaded_blas():
        if isinstance(method, str):
            mean = FILL_BASELINES[method](training)[hidden]
            return FoldResult(sample_scores(observed, mean), time.perf_counter() - start)
        fit = method._fit(training, None, task_seed(sampling.seed, index), get_backend(backend))
    predicted = Predictive(*(moment[hidden].astype(float) for moment in fit._moments))
    seconds = time.perf_counter() - start
    return FoldResult(sample_scores(observed, predicted), seconds, fit.converged)
