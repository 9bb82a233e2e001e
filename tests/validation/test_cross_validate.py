import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import pdist
from scipy.stats import norm

import gpufusion as gf
from gpufusion._choices import SCHEMES
from gpufusion.mcmc.loop import Sampling
from gpufusion.validation.baselines import BASELINES
from gpufusion.validation.folds import make_folds
from gpufusion.validation.scores import score
from gpufusion.validation.tasks import run_fold
from tests.helpers import PUBLISHED, network, spectral_network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
QUICK = {"warmup": 20, "draws": 20, "folds": 3}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_folds_hide_every_response_once(scheme):
    problem = gf.NSD()._align(*(spectral_network if scheme == "band" else network)(stations=23))
    folds = make_folds(problem, scheme, 5, seed=0)
    assert len(folds) == (23 if scheme == "station" else 5)
    assert (sum(fold.hidden.astype(int) for fold in folds) == 1).all()
    assert (
        np.ptp([(fold.dates if scheme == "temporal" else fold.sites).sum() for fold in folds]) <= 1
    )


def test_blocked_folds_are_compact():
    problem = gf.NSD()._align(*network(stations=60))
    blocked, random = (
        np.mean(
            [
                pdist(problem.site_xy[fold.sites]).mean()
                for fold in make_folds(problem, scheme, 6, 0)
            ]
        )
        for scheme in ("blocked", "spatial")
    )
    assert blocked < 0.5 * random


@pytest.mark.parametrize("scheme", ["spatial", "temporal"])
@pytest.mark.parametrize(
    "method",
    [gf.NSD(), PUBLISHED, gf.Downscaler(), gf.FRK(), *BASELINES],
    ids=lambda m: str(m)[:18],
)
def test_nothing_from_a_held_out_fold_reaches_the_fit(method, scheme):
    problem = gf.NSD()._align(*network())
    fold = make_folds(problem, scheme, 3, seed=0)[1]
    poisoned = replace(problem, response=problem.response + 1000 * fold.hidden)
    tasks = [
        (method, one, fold, 1, Sampling(warmup=5, draws=8), "numpy") for one in (problem, poisoned)
    ]
    clean, dirty = (run_fold(*pickle.loads(pickle.dumps(task))) for task in tasks)
    np.testing.assert_allclose(dirty.samples["error"] + 1000, clean.samples["error"], atol=1e-11)
    np.testing.assert_array_equal(dirty.samples["width"], clean.samples["width"])


def test_scores():
    observed, mean, sd = np.array([0.0, 3.0]), np.array([0.5, 0.0]), np.array([2.0, 1.0])
    crps = [
        quad(lambda x, m=m, s=s: norm.cdf(x, m, s) ** 2, -30, y)[0]
        + quad(lambda x, m=m, s=s: norm.sf(x, m, s) ** 2, y, 30)[0]
        for y, m, s in zip(observed, mean, sd, strict=True)
    ]
    expected = {
        "rmspe": np.sqrt(9.25 / 2),
        "bias": -1.25,
        "coverage": 0.5,
        "width": 5.8799,
        "crps": np.mean(crps),
    }
    assert score(observed, mean, sd) == pytest.approx(expected, rel=1e-4)
    assert score(observed, mean, None)["crps"] == 1.75


def test_baselines_on_a_case_worked_by_hand():
    rows = pd.DataFrame(
        {
            "x": [0.0, 1, 3] * 3,
            "y": 0.0,
            "date": np.repeat(["2020-01-01", "2020-01-02", "2020-01-05"], 3),
        }
    )
    response = np.array([1.0, 2, 7, 3, 4, 8, 9, 6, 11])
    problem = gf.NSD()._align(rows.assign(v=response), rows.assign(v=(response - 1) / 2))
    training = problem.without(np.outer([False, True, False], [False, True, False]))
    place, day = training.sites.take(np.array([1])), problem.response_days[1:2]
    predicted = {name: method(training, place, day).item() for name, method in BASELINES.items()}
    expected = {
        "raw covariate": 1.5,
        "linear calibration": 4,
        "inverse distance": (3 + 8 / 4) / 1.25,
        "time interpolation": 3,
    }
    assert predicted == pytest.approx(expected)


@pytest.mark.slow
def test_a_grid_search_ends_in_the_best_model_on_any_executor():
    grid = {"n_basis": [4, 7], "prior_rate": [0.01, 10.0]}
    table = gf.cross_validate(PUBLISHED, *network(), grid=grid, **QUICK)
    assert sorted(table["method"]) == sorted(["nsd"] * 4 + list(BASELINES))
    assert table["rmspe"].is_monotonic_increasing
    assert (table["n"] == 60).all()
    first = table[table["method"] == "nsd"].iloc[0]
    assert table.attrs["best"] == replace(
        PUBLISHED, n_basis=int(first["n_basis"]), prior_rate=first["prior_rate"]
    )
    with ThreadPoolExecutor(2) as pool:
        parallel = gf.cross_validate(PUBLISHED, *network(), grid=grid, client=pool, **QUICK)
    pd.testing.assert_frame_equal(parallel.drop(columns="seconds"), table.drop(columns="seconds"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "random"}, "scheme cannot be"),
        ({"grid": {"colour": [1]}}, "not a setting"),
        ({"grid": {"n_basis": 5}}, "must be a list"),
        ({"grid": {"transform": ["none", "log"]}}, "do not compare"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(gf.InputError, match=message):
        gf.cross_validate(gf.NSD(), *network(), **options)
