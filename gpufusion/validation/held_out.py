"""A finished fit's error at held-out stations, beside the baselines', at little cost."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpufusion._errors import InputError, collected_warnings
from gpufusion._registry import MODELS
from gpufusion.backend import get_backend
from gpufusion.backend.base import single_threaded_blas
from gpufusion.fusion.auto.stored import reuse_channels
from gpufusion.fusion.base import FusionModel
from gpufusion.fusion.exact.predict import ExactPredictor
from gpufusion.fusion.result import Fit
from gpufusion.fusion.samples import SUSPECT, Samples
from gpufusion.mcmc.loop import Sampling
from gpufusion.output.predictive import Predictive
from gpufusion.prepare.problem import Problem
from gpufusion.validation.baselines import BASELINES
from gpufusion.validation.folds import Fold, make_folds
from gpufusion.validation.scores import observed_within, overall, sample_scores
from gpufusion.validation.tasks import run_fold

_FOLDS = 5
# Beyond this many values, one fold holds enough to judge by.
_MANY = 5000


class HeldOut(NamedTuple):
    scores: dict[str, dict[str, float]]  # `overall`, of the model and then each baseline
    values: int  # that were scored
    refitted: bool  # or else the model's variances and ranges are those of the whole fit
    suspects: int  # samples that are left out, as one slip would swamp every score


def _suspects(fit: Fit) -> np.ndarray:
    """Where the response of one variable is probably a gross error."""
    suspects = np.zeros(fit._problem.count.shape, dtype=bool)
    if (samples := Samples.from_dataset(fit._stored)) is not None:
        suspects[fit._problem.count > 0] = samples.gross > SUSPECT
    return suspects


def _folds(problem: Problem, seed: int) -> list[Fold]:
    folds = make_folds(problem, "spatial", _FOLDS, seed)
    return folds[:1] if problem.observations > _MANY else folds


def _by_algebra(fit: Fit, folds: list[Fold], suspects: np.ndarray) -> pd.DataFrame:
    """The scores of an exact fit, which can leave stations out without fitting again."""
    problem = fit._problem
    seen = problem.count > 0
    # The folds are made without the suspects, and so without any site that has nothing else.
    groups = np.zeros((len(folds), len(seen)), dtype=bool)
    groups[:, (seen & ~suspects).any(axis=1)] = [fold.sites for fold in folds]
    predictor = fit._predictor(problem.response_days[:1], None, get_backend("numpy"))
    assert isinstance(predictor, ExactPredictor)
    with single_threaded_blas():
        mean, variance = predictor.left_out(list(groups))
    new_place = problem.sites.take(slice(1))._replace(site=np.array([-1]))
    noise, tails = predictor.sample_noise(new_place)
    hidden = groups.T.any(axis=1, keepdims=True) & ~suspects
    predicted = Predictive(mean, variance + noise.item(), noise.item(), 0, (tails,))
    observed = observed_within(problem.response, problem.side)
    return sample_scores(observed.take(seen & hidden), predicted.take(hidden[seen]))


def _model(fit: Fit, sites: int) -> FusionModel:
    """With the settings that the fit resolved, for a fold of so many ``sites``."""
    settings = fit.settings
    entry = MODELS[settings["model"]]
    given = {name: settings[name] for name in entry.settings if name in settings}
    if isinstance(given.get("knots"), int) and given["knots"] >= sites:
        given["knots"] = "all"
    return entry.model()(**given)  # type: ignore[no-any-return]


def _reuse_images(fit: Fit) -> None:
    """Give the folds the fit's own filled covariates. A saved fit lacks what would fill them."""
    problem, settings = fit._problem, fit.settings
    if (settings["model"], settings["preset"]) != ("nsd", "auto"):
        return
    if not problem.imaged:
        raise InputError("This fit is of an older gpufusion's default model. Use gpufusion cv.")
    if not problem.spectral:
        reuse_channels(problem, fit._stored)


def held_out(fit: Fit) -> HeldOut:
    """Raises `InputError` if there is but one station, or the model cannot be fitted again."""
    seed, suspects = fit.settings["seed"], _suspects(fit)
    problem = fit._problem.without(suspects)
    folds = _folds(problem, seed)
    refitted = problem.spectral or not fit._exact
    if refitted:
        _reuse_images(fit)

    def scored(method: FusionModel | str) -> pd.DataFrame:
        sampling = Sampling(chains=2, seed=seed)
        results = (
            run_fold(method, problem, fold, k, sampling, "numpy") for k, fold in enumerate(folds)
        )
        return pd.concat([result.samples for result in results])

    with collected_warnings():
        if refitted:
            fewest_sites = min(int((~fold.sites).sum()) for fold in folds)
            of_model = scored(_model(fit, fewest_sites))
        else:
            of_model = _by_algebra(fit, folds, suspects)
        samples = {"this model": of_model} | {name: scored(name) for name in BASELINES}
    return HeldOut(
        scores={name: overall(part) for name, part in samples.items()},
        values=len(of_model),
        refitted=refitted,
        suspects=int(suspects.sum()),
    )
