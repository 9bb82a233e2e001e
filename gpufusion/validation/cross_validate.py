"""Score models and baselines on the same folds."""

import itertools
import logging
import os
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gpufusion._choices import DATA_SETTINGS, SCHEMES
from gpufusion._errors import ConvergenceWarning, DataWarning, InputError, warn
from gpufusion._progress import Progress
from gpufusion._words import agreeing, counted
from gpufusion.backend import get_backend
from gpufusion.cluster.connect import Workers, choose_cluster
from gpufusion.cluster.tasks import Outcome, gather, run_tasks, share
from gpufusion.fusion.base import FusionModel, make_sampling
from gpufusion.gapfill.models import FillModel
from gpufusion.gapfill.series import ImageSeries
from gpufusion.io.lake_cells import LAKE_CELLS
from gpufusion.io.read import Data
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare import checks
from gpufusion.prepare.covariates import Covariates
from gpufusion.prepare.problem import Problem
from gpufusion.validation.baselines import BASELINES
from gpufusion.validation.cloud_folds import (
    FILL_BASELINES,
    cloud_folds,
    run_cloud_fold,
    under_clouds,
)
from gpufusion.validation.folds import Fold, make_folds
from gpufusion.validation.nested import NESTED, tuned_results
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
        groups += [({"wavelength": band}, part) for band, part in samples.groupby("wavelength")]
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


def _pass_on_warnings(subject: str, model: Model, results: list[FoldResult]) -> None:
    """``model`` is of the kind that gave the ``results``."""
    remedy = "Lower --n-basis." if isinstance(model, FillModel) else "Raise --warmup and --draws."
    if unconverged := sum(not result.converged for result in results):
        warnings.warn(
            f"{subject}: {unconverged} of {len(results)} folds "
            f"{agreeing(unconverged, '[has|have]')} not converged, so the scores may be off. "
            f"{remedy}",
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


def _read(models: list[Any], response: Data, covariate: Covariates | None) -> Problem | ImageSeries:
    """The data that all these models are scored on."""
    # Only `auto` reads all that the image model needs.
    reader = min(models, key=lambda model: model.preset != "auto")
    mixed = any(model.preset != reader.preset for model in models)
    if isinstance(reader, FillModel):
        return reader._read(_as_seen(response) if mixed else response)
    problem = reader._align(response, _as_seen(covariate) if mixed else covariate)
    for model in models:
        model._check_sources(problem)
    return problem


def _bounds_notes(models: list[Any], data: Problem | ImageSeries) -> set[str]:
    """What the models that cannot take the response's bounds have to say of them."""
    if isinstance(data, ImageSeries) or data.side is None:
        return set()
    return {model._bounds_note(data) for model in models if not model._takes_bounds}


@dataclass(frozen=True, kw_only=True)
class _Scorer(ABC):
    """Makes ``count`` folds of some data, and runs methods on them."""

    baselines: ClassVar[Mapping[str, object]]
    task: ClassVar[Callable[..., FoldResult]]  # one method on one fold

    count: int
    sampling: Sampling
    backend: str
    threads: int
    progress: bool

    @abstractmethod
    def folds(self, data: Any) -> list[Any]:
        """What each fold holds out."""

    @abstractmethod
    def training(self, data: Any, fold: Any, index: int) -> Any:
        """The data that fold ``index`` leaves."""

    def _outcomes(
        self, client: Any, methods: Sequence[Any], data: Any, folds: list[Any]
    ) -> Iterable[Outcome]:
        shared = share(client, data)
        tasks = [
            (method, shared, fold, k, self.sampling, self.backend)
            for method in methods
            for k, fold in enumerate(folds)
        ]
        return run_tasks(client, self.task, tasks, self.threads)

    def results(
        self, client: Any, methods: Sequence[Any], data: Any, folds: list[Any], title: str
    ) -> list[list[FoldResult]]:
        """By method and fold. The ``title`` is that of their progress."""
        outcomes = self._outcomes(client, methods, data, folds)
        total = len(methods) * len(folds)
        done = gather(Progress(title, "fit[s]", total, self.progress).over(outcomes))
        return [done[first : first + len(folds)] for first in range(0, total, len(folds))]


class _FillScorer(_Scorer):
    """Hides clouds in the images."""

    baselines = FILL_BASELINES
    task = staticmethod(run_cloud_fold)

    def folds(self, data: ImageSeries) -> list[np.ndarray]:
        return cloud_folds(data, self.count, self.sampling.seed)

    def training(self, data: ImageSeries, fold: np.ndarray, index: int) -> ImageSeries:
        return under_clouds(data, fold, index, self.sampling.seed)[0]


@dataclass(frozen=True, kw_only=True)
class _FusionScorer(_Scorer):
    """Hides responses, by a ``scheme``."""

    baselines = BASELINES
    task = staticmethod(run_fold)

    scheme: str

    def folds(self, data: Problem) -> list[Fold]:
        return make_folds(data, self.scheme, self.count, self.sampling.seed)

    def training(self, data: Problem, fold: Fold, index: int) -> Problem:
        return data.without(fold.hidden)

    def _outcomes(
        self, client: Any, methods: Sequence[Any], data: Problem, folds: list[Fold]
    ) -> Iterable[Outcome]:
        if client is not None or self.backend == "numpy":
            return super()._outcomes(client, methods, data, folds)
        device = get_backend(self.backend)
        results = itertools.chain.from_iterable(
            run_folds_together(method, data, folds, self.sampling, device) for method in methods
        )
        return (Outcome(task, result) for task, result in enumerate(results))


def _scorer(data: Problem | ImageSeries, scheme: str | None, **shared: Any) -> _Scorer:
    """The kind that suits the ``data``. ``shared`` are the fields of every `_Scorer`."""
    if isinstance(data, ImageSeries):
        return _FillScorer(**shared)
    return _FusionScorer(scheme=scheme or "spatial", **shared)


def _inner_folds(scorer: _Scorer, data: Any, splits: list[Any]) -> list[list[Any]]:
    """The folds of what each of the ``splits`` leaves."""
    try:
        return [scorer.folds(scorer.training(data, split, k)) for k, split in enumerate(splits)]
    except InputError as error:
        raise InputError(
            f"--nested has too little to tune on once a fold is left out. {error}"
        ) from error


def _check_request(model: Model, covariate: Covariates | None, scheme: str | None) -> None:
    """That the sources and the scheme are those of this kind of model."""
    filling = isinstance(model, FillModel)
    if filling == (covariate is not None):
        wanted = "one source, and no covariate" if filling else "a response and a covariate"
        raise InputError(f"--model {model.name} takes {wanted}. Give that, or another model.")
    checks.one_of("scheme", scheme, (None, "clouds") if filling else (None, *SCHEMES))


def _table(
    models: list[Model], methods: list[Model | str], results: list[list[FoldResult]]
) -> pd.DataFrame:
    """The methods' rows, best first. The ``models`` are the first of the ``methods``."""
    varied = _varied(models)
    by_method = [
        _rows(method, by_fold, varied) for method, by_fold in zip(methods, results, strict=True)
    ]
    table = pd.DataFrame([row for rows in by_method for row in rows])
    order = ["wavelength", "rmspe"] if "wavelength" in table else ["rmspe"]
    table = table.sort_values(order, kind="stable", na_position="first", ignore_index=True)
    errors = pd.Series([rows[0]["rmspe"] for rows in by_method[: len(models)]])
    table.attrs["best"] = models[int(errors.argmin())]
    return table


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
    cluster.check_backend(backend)
    _check_request(models[0], covariate, scheme)
    data = _read(models, response, covariate)
    for note in _bounds_notes(models, data):
        warn(note)

    backend = cluster.backend(backend, data.size if isinstance(data, Problem) else data.values.size)
    scorer = _scorer(
        data,
        scheme,
        count=folds,
        sampling=sampling,
        backend=backend,
        threads=threads,
        progress=progress,
    )
    methods: list[Model | str] = [*models, *scorer.baselines]
    splits = scorer.folds(data)
    # Now, so that data too few to nest are refused before anything is fitted.
    inner = _inner_folds(scorer, data, splits) if nested else []
    with cluster.connect(len(models) * len(splits), backend) as connected:
        title = f"Scoring {len(methods)} methods on {counted(len(splits), 'fold[s]')}"
        results = scorer.results(connected, methods, data, splits, title)

        def tune(k: int) -> list[list[FoldResult]]:
            training = scorer.training(data, splits[k], k)
            title = f"Tuning for fold {k + 1} of {len(splits)}"
            return scorer.results(connected, models, training, inner[k], title)

        if nested:
            tuned, winners = tuned_results(results, tune)
            methods, results = [*methods, NESTED], [*results, tuned]
    for candidate, by_fold in zip(models, results[: len(models)], strict=True):
        _pass_on_warnings(f"With {candidate._options()}", candidate, by_fold)
    table = _table(models, methods, results)
    if nested:
        _pass_on_warnings("In the nested tuning", models[0], tuned)
        table.attrs["chosen"] = [models[k] for k in winners]
        for k, times in Counter(winners).most_common():
            log.info("Chosen in %d of %d folds: %s", times, len(winners), models[k]._options())
    return table
