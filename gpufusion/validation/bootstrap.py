"""Standard errors of a gap-filling fit, by the parametric bootstrap."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from gpufusion._errors import InputError
from gpufusion._progress import Progress
from gpufusion.backend import get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.cluster.connect import Workers, choose_cluster
from gpufusion.cluster.tasks import gather, run_tasks, share, task_seed
from gpufusion.gapfill.em import Structure, estimate
from gpufusion.gapfill.patterns import Fitted
from gpufusion.gapfill.reduce import Images, reduce_images
from gpufusion.gapfill.result import FillFit
from gpufusion.gapfill.smoother import Parameters
from gpufusion.prepare import checks
from gpufusion.prepare.dates import to_days


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def simulate_images(
    rng: np.random.Generator, gaps: Images, p: Parameters, steps: np.ndarray, first: np.ndarray
) -> Images:
    """The statistics of new images with the same ``gaps``, drawn without going through pixels."""
    dates, size = gaps.score.shape
    coefficients = (
        np.sqrt(p.variances) * rng.standard_normal((dates, len(p.variances))) @ p.patterns.T
    )
    if p.dynamics is not None:
        states = [first]
        for push in rng.standard_normal((steps[-1], size)) @ _root(p.dynamics.innovation).T:
            states.append(p.dynamics.transition @ states[-1] + push)
        coefficients += np.array(states)[steps]
    # The noise has a part within the basis's span, and a chi-squared rest.
    values, vectors = np.linalg.eigh(gaps.gram)
    shown = values > 1e-11 * values.max()
    within = shown * rng.standard_normal(values.shape) * np.sqrt(p.noise)
    rest = 2 * p.noise * rng.gamma(np.maximum(gaps.count - shown.sum(axis=1), 0) / 2)
    score = (vectors @ (np.sqrt(shown * values) * within)[:, :, None])[:, :, 0]
    return Images(gaps.gram, score, (within**2).sum(axis=1) + rest, gaps.count).less(-coefficients)


def run_replicate(
    model: tuple[Images, Parameters, Structure, np.ndarray], seed: int, backend: str
) -> Parameters:
    gaps, p, structure, first = model
    with single_threaded_blas():
        images = simulate_images(np.random.default_rng(seed), gaps, p, structure.steps, first)
        refitted = estimate(get_backend(backend), images, p, structure).parameters
    sign = np.where((refitted.patterns * p.patterns).sum(axis=0) < 0, -1.0, 1.0)
    return refitted._replace(patterns=sign * refitted.patterns)


def _gaps(fit: FillFit) -> Images:
    """The statistics of images that are zero wherever the fit used a value."""
    series, fitted = fit._series, fit._fitted
    with single_threaded_blas():
        zeros = replace(series, values=np.where(series.seen, np.float32(0), np.nan))
        values = zeros.on(to_days(fitted["fitted_time"]))
        gaps = reduce_images(get_backend("numpy"), fitted.basis, series.points, values)
    return gaps.weighted(fitted.details["weight"] * (fitted["count"] > 0))


def _with_replicates(fitted: Fitted, refits: list[Any]) -> Fitted:
    """With the `Parameters` of these ``refits`` in place of any earlier bootstrap's."""
    data = fitted.data.drop_dims("replicate", errors="ignore")
    for name in ("patterns", "variances", "noise"):
        values = [getattr(p, name) for p in refits]
        data[f"bootstrap_{name}"] = (("replicate", *data[name].dims), values)
    if "transition" in data:
        spread = np.std([p.dynamics.transition for p in refits], axis=0, ddof=1)
        data["transition_error"] = (data["transition"].dims, spread)
    return Fitted(data)


def bootstrap(
    fit: FillFit,
    replicates: int = 200,
    *,
    seed: int = 0,
    backend: str = "auto",
    progress: bool = False,
    client: Any = None,
    scheduler: str | os.PathLike[str] | None = None,
    workers: Workers = None,
    threads: int = 1,
    gpus: bool = False,
) -> FillFit:
    """Refit to series that are simulated from a fit, with the source's own gaps.

    Args:
        fit: Of `SSFPCA` or `MMFPCA`.
        replicates: How many series.
        seed: Fixes the result, wherever the replicates run.
        backend: As for ``fit``, like ``progress``.
        client: As for `batch`, like ``scheduler``, ``workers``, ``threads`` and ``gpus``. With
            none of them, the replicates run in this process.

    Returns:
        The fit, with standard errors of the eigenimages, the eigenvalues, the noise's variance
        and the transition in its ``patterns``.

    Example:
        >>> images = gf.simulate("lake").covariate[:12]
        >>> fit = gf.MMFPCA(preset="published", n_basis=9, n_components=2).fit(images)
        >>> "eigenvalue_se" in gf.bootstrap(fit, 5).patterns
        True
    """
    if not isinstance(fit, FillFit):
        raise InputError("Only a fit of SSFPCA or MMFPCA has a bootstrap. Give one of those.")
    replicates, seed = checks.whole("replicates", replicates, 2), checks.whole("seed", seed, 0)
    cluster = choose_cluster(client, scheduler, workers, threads, gpus)
    # A replicate works on the images' coefficients alone, however many pixels they have.
    fitted = fit._fitted
    backend = cluster.backend(backend, fitted["mean"].size * fitted.basis.size)
    model = _gaps(fit), fitted.parameters, fitted.structure, fitted["dynamic"][0]
    with cluster.connect(replicates, backend) as connected:
        shared = share(connected, model)
        tasks = [(shared, task_seed(seed, k), backend) for k in range(replicates)]
        outcomes = run_tasks(connected, run_replicate, tasks, threads)
        refits = gather(Progress("Bootstrap", "fit[s]", replicates, progress).over(outcomes))
    fitted = _with_replicates(fitted, refits)
    settings = fit.settings | {"bootstrap": replicates}
    return FillFit(fit._series, fit._days, fit._moments, fitted, settings, fit._learned)
