"""Score models and baselines on the same folds."""

import itertools
import logging
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gpufusion._choices import DATA_SETTINGS, SCHEMES
from gpufusion._errors import ConvergenceWarning, DataWarning, InputError, warn
from gpufusion._progress import Progress
from gpufusion.backend import get_backend
from gpufusion.cluster.connect import Workers, choose_cluster
from gpufusion.cluster.tasks import Outcome, gather, run_tasks, share
from gpufusion.fusion.base import FusionModel, make_sampling
from gpufusion.gapfill.models import FillModel
from gpufusion.io.lake_cells import LAKE_CELLS
from gpufusion.io.read import Data
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare import checks
from gpufusion.prepare.covariates import Covariates
from gpufusion.validation.baselines import BASELINES
from gpufusion.validation.cloud_folds import (
    FILL_BASELINES,
    cloud_folds,
    run_cloud_fold,
    under_clouds,
)
from gpufusion.validation.folds import make_folds
from gpufusion.validation.nested import NESTED, rmspe, tuned_results
from gpufusion.validation.scores import overall
from gpufusion.validation.tasks import FoldResult, run_fold, run_folds_together

log = logging.getLogger(__name__)

Model = FusionModel | FillModel


def _candidates(model: Model | Sequence[Model], grid: Mapping[str, Sequence[object]]) -> list[Any]:
    models = list(model) if isinstance(model, Sequence) else [model]
    if not models or not any(
        all(isinstance(m, kind) for m in models) for kind in (FusionModel, FillModel)
    ):
        raise InputError(
            "Give a model such as gpufusion.NSD(), or a list that all fuse or all fill."
        )
    for name, values in grid.items():
        if not any(name in {field.name for field in fields(one)} for one in models):
            raise InputError(f"The grid names {name!r}, which is not a setting of the model.")
        if isinstance(values, str) or not np.iterable(values) or not len(values):
            raise InputError(f"The grid's {name!r} must be a list of values to try.")
    candidates = []
    for one in models:
        names = [field.name for field in fields(one) if field.name in grid]
        for point in itertools.product(*(grid[name] for name in names)):
            candidates.append(replace(one, **dict(zip(names, point, strict=True))))  # type: ignore[arg-type]
    for name in DATA_SETTINGS:
        if len({getattr(one, name, None) for one in candidates}) > 1:
            raise InputError(f"Scores under different {name} do not compare. Run each separately.")
    return list(dict.fromkeys(candidates))


def _varied(models: list[Model]) -> list[str]:
    """The settings in which the models differ."""
    values: dict[str, set[object]] = {}
    for model in models:
        for field in fields(model):
            values.setdefault(field.name, set()).add(getattr(model, field.name))
    return [name for name, distinct in values.items() if len(distinct) > 1]


def _command(model: Model) -> str:
    return f"gpufusion {'fill' if isinstance(model, FillModel) else 'fuse'} {model._options()}"


def _rows(
    method: Model | str, results: list[FoldResult], varied: list[str]
) -> list[dict[str, Any]]:
    """The method's row, and for spectra one more for each band."""
    samples = pd.concat([result.samples for result in results])
    groups: list[tuple[dict[str, Any], pd.DataFrame]] = [({}, samples)]
    if "wavelength" in samples:
        groups = [({"wavelength": np.nan}, samples)]
        groups += [({"wavelength": band}, own) for band, own in samples.groupby("wavelength")]
    return [
        {
            "method": method if isinstance(method, str) else method.name,
            **band,
            **overall(part),
            "seconds": sum(result.seconds for result in results),
            "n": len(part),
            "converged": all(result.converged for result in results),
            **{name: getattr(method, name, None) for name in varied},
            "command": "" if isinstance(method, str) else _command(method),
            "coverage_50": float(part["coverage_50"].mean()),
        }
        for band, part in groups
    ]


def _pass_on_warnings(method: Model, results: list[FoldResult]) -> None:
    subject = f"With {method._options()}"
    remedy = "Lower --n-basis." if isinstance(method, FillModel) else "Raise --warmup and --draws."
    if unconverged := sum(not result.converged for result in results):
        warnings.warn(
            f"{subject}: {unconverged} of {len(results)} folds have not converged, so the scores "
            f"may be off. {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
    if noted := [result.notes[0] for result in results if result.notes]:
        message = f"{subject}, in {len(noted)} of {len(results)} folds: {noted[0]}"
        warnings.warn(message, DataWarning, stacklevel=3)


def _as_seen(source: Any) -> Any:
    """Without the water that only a mask shows, so that all models are scored on the same data."""
    if isinstance(source, list | tuple):
        return [_as_seen(one) for one in source]
    if LAKE_CELLS not in getattr(source, "attrs", {}):
        return source
    warn(
        "The published preset maps only what was seen, so here auto does not use the mask's other "
        "water either. Score auto alone to let it."
    )
    return source.assign_attrs({LAKE_CELLS: ""})


@dataclass(frozen=True)
class _Scorer:
    """Makes and runs the folds of a `Problem`, or if ``filling``, of an `ImageSeries`."""

    filling: bool
    scheme: str
    count: int
    sampling: Sampling
    backend: str
    threads: int
    progress: bool

    def folds(self, data: Any) -> list[Any]:
        if self.filling:
            return cloud_folds(data, self.count, self.sampling.seed)
        return make_folds(data, self.scheme, self.count, self.sampling.seed)

    def training(self, data: Any, fold: Any, index: int) -> Any:
        if self.filling:
            return under_clouds(data, fold, index, self.sampling.seed)[0]
        return data.without(fold.hidden)

    def results(
        self, client: Any, methods: Sequence[Any], data: Any, folds: list[Any]
    ) -> list[list[FoldResult]]:
        """By method and fold."""
        outcomes: Iterable[Outcome]
        if client is None and not self.filling and self.backend != "numpy":
            device = get_backend(self.backend)
            each = (run_folds_together(m, data, folds, self.sampling, device) for m in methods)
            outcomes = itertools.starmap(Outcome, enumerate(itertools.chain(*each)))
        else:
            shared, run = share(client, data), run_cloud_fold if self.filling else run_fold
            how = self.sampling, self.backend
            tasks = [(m, shared, fold, k, *how) for m in methods for k, fold in enumerate(folds)]
            outcomes = run_tasks(client, run, tasks, self.threads)
        total = len(methods) * len(folds)
        done = gather(Progress("Scoring", "fold[s]", total, self.progress).over(outcomes))
        return [done[first : first + len(folds)] for first in range(0, total, len(folds))]


def _inner_folds(scorer: _Scorer, training: Any) -> list[Any]:
    try:
        return scorer.folds(training)
    except InputError as error:
        raise InputError(
            f"--nested has too little to tune on once a fold is left out. {error}"
        ) from error


def cross_validate(
    model: Model | Sequence[Model],
    response: Data,
    covariate: Covariates | None = None,
    *,
    scheme: str | None = None,
    folds: int = 5,
    grid: Mapping[str, Sequence[object]] | None = None,
    nested: bool = False,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    progress: bool = False,
    client: Any = None,
    scheduler: str | os.PathLike[str] | None = None,
    workers: Workers = None,
    threads: int = 1,
    gpus: bool = False,
) -> pd.DataFrame:
    """Score models on held-out responses, beside simple baselines.

    Args:
        model: A model, or a list of them to compare.
        response: As for ``fit``. Only the response is ever held out. For `SSFPCA` and `MMFPCA`,
            the one source.
        covariate: As for ``fit``.
        scheme: ``"spatial"``, the default, holds out random sites, ``"temporal"`` random dates,
            ``"blocked"`` compact groups of sites, ``"station"`` each site in turn, and ``"band"``
            each band. One source takes ``"clouds"``: the gaps of its other images.
        folds: How many folds, except under ``"station"`` and ``"band"``.
        grid: Values to try for each setting, such as ``{"n_basis": [8, 16]}``, in all combinations.
        nested: Add the row ``"nested tuning"``, in which each fold is predicted by the model that a
            cross-validation of the other folds chose. Unlike the best row, it is an honest score
            of tuning and then fitting. ``attrs["chosen"]`` lists those models.
        chains: Four if unset. ``seed``, ``backend`` and ``progress`` are as for ``fit``.
        warmup: Sweeps discarded per chain and fold, 200 if unset.
        draws: Draws per chain and fold. If unset, 300 or as many as give R-hat 1.05 and ESS 100.
        client: A Dask client or other executor to run the folds on. The scores are the same.
        scheduler: As for `batch`, like ``workers``, ``threads`` and ``gpus``. With none of them,
            the folds run in this process.

    Returns:
        A row per method, best first: ``method``, ``rmspe``, ``bias``, ``coverage`` and ``width``
        of the 95% interval, ``crps``, ``seconds``, ``n``, ``converged``, the settings that
        vary, the ``command`` that fits it, less the files, and ``coverage_50`` of the 50%
        interval. Scores are on the transformed scale, and where samples are censored the
        forecasts are clipped to the same limits. ``attrs["best"]`` is the model with the least
        RMSPE, ready to ``fit``. For spectra, these rows have no ``wavelength``, and are followed
        by the same for each band.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> scores = gf.cross_validate(gf.FRK(), samples, images, grid={"n_basis": [4, 6]}, folds=2)
        >>> fit = scores.attrs["best"].fit(samples, images)
    """
    folds, models = checks.whole("folds", folds, 2), _candidates(model, grid or {})
    if nested and len(models) < 2:
        raise InputError(
            "--nested scores a choice between models, and there is only one. Give a setting a "
            "list, such as --n-basis 8,16 (grid= in Python), or leave it out."
        )
    sampling = make_sampling(chains, warmup, draws, seed, progress=False)
    cluster = choose_cluster(client, scheduler, workers, threads, gpus)
    cluster.backend(backend)
    filling = isinstance(models[0], FillModel)
    if filling == (covariate is not None):
        wanted = "one source, and no covariate" if filling else "a response and a covariate"
        raise InputError(f"--model {models[0].name} takes {wanted}. Give that, or another model.")
    checks.one_of("scheme", scheme, (None, "clouds") if filling else (None, *SCHEMES))
    # Only `auto` reads all that the image model needs.
    reader = min(models, key=lambda one: one.preset != "auto")
    if any(one.preset != reader.preset for one in models):
        response, covariate = _as_seen(response) if filling else response, _as_seen(covariate)
    problem: Any
    if filling:
        problem = reader._read(response)
    else:
        problem = reader._align(response, covariate)
        for one in models:
            one._check_sources(problem)
        for note in {
            m._bounds_note(problem)
            for m in models
            if not m._takes_bounds and problem.side is not None
        }:
            warn(note)

    backend = cluster.backend(backend, problem.values.size if filling else problem.size)
    scorer = _Scorer(filling, scheme or "spatial", folds, sampling, backend, threads, progress)
    methods: list[Model | str] = [*models, *(FILL_BASELINES if filling else BASELINES)]
    splits, winners = scorer.folds(problem), list[int]()
    with cluster.connect(len(models) * len(splits), backend) as connected:
        results = scorer.results(connected, methods, problem, splits)
        if nested:
            tuned, winners = tuned_results(
                results,
                lambda k: scorer.training(problem, splits[k], k),
                lambda data: scorer.results(connected, models, data, _inner_folds(scorer, data)),
            )
            methods, results = [*methods, NESTED], [*results, tuned]
    rows, varied = [], _varied(models)
    for method, own in zip(methods, results, strict=True):
        rows.extend(_rows(method, own, varied))
        if not isinstance(method, str):
            _pass_on_warnings(method, own)
    table = pd.DataFrame(rows)
    order = ["wavelength", "rmspe"] if "wavelength" in table else ["rmspe"]
    table = table.sort_values(order, kind="stable", na_position="first", ignore_index=True)
    errors = [rmspe(own) for own in results[: len(models)]]
    table.attrs["best"] = models[int(pd.Series(errors).argmin())]
    if nested:
        table.attrs["chosen"] = [models[k] for k in winners]
        for k, times in Counter(winners).most_common():
            log.info("Chosen in %d of %d folds: %s", times, len(winners), models[k]._options())
    return table
