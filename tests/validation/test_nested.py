"""Tuning inside the folds."""

import numpy as np
import pandas as pd
import pytest

import gpufusion as gf
from gpufusion.validation import tasks
from gpufusion.validation.folds import make_folds
from tests.cli.test_cli import run
from tests.helpers import network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")

GRID = {"n_basis": [4, 9]}


@pytest.mark.slow
def test_each_fold_is_tuned_without_its_own_values_and_scored_on_them():
    response, covariate = network(6, 15)
    how = {"scheme": "temporal", "folds": 3, "grid": GRID}
    table = gf.cross_validate(gf.FRK(), response, covariate, nested=True, **how)
    problem, errors = gf.FRK()._align(response, covariate), []
    for fold, chosen in zip(
        make_folds(problem, "temporal", 3, 0), table.attrs["chosen"], strict=True
    ):
        hidden = response["date"].isin(problem.response_days[fold.dates].astype("datetime64[D]"))
        alone = gf.cross_validate(gf.FRK(), response[~hidden], covariate, **how)
        assert chosen == alone.attrs["best"]
        maps = chosen.fit(response[~hidden], covariate).predict()["estimate"].to_series()
        rows = pd.MultiIndex.from_frame(response.loc[hidden, ["date", "station"]])
        errors.append(maps[rows].to_numpy() - response.loc[hidden, "chla"].to_numpy())
    row = table.set_index("method").loc["nested tuning"]
    assert row["rmspe"] == pytest.approx(np.sqrt(np.mean(np.concatenate(errors) ** 2)), rel=1e-6)
    assert row["n"] == len(response)
    plain = gf.cross_validate(gf.FRK(), response, covariate, **how)
    rest = table[table["method"] != "nested tuning"]
    np.testing.assert_array_equal(rest["rmspe"], plain["rmspe"])
    assert table.attrs["best"] == plain.attrs["best"]


def test_a_fill_is_tuned_without_what_its_fold_hides(monkeypatch):
    seen, fit = [], gf.MMFPCA._fit
    monkeypatch.setattr(
        gf.MMFPCA,
        "_fit",
        lambda *given, **more: seen.append(np.isfinite(given[1].values)) or fit(*given, **more),
    )
    images, model = (
        gf.simulate("lake").covariate[:12, ::2, ::2],
        gf.MMFPCA(preset="published", n_components=1),
    )
    table = gf.cross_validate(model, images, grid={"n_basis": [1, 9]}, folds=2, nested=True)
    scores = table[table["method"].isin(["mmfpca", "nested tuning"])]
    assert scores["n"].nunique() == 1
    assert len(scores) == 3
    assert len(table.attrs["chosen"]) == 2
    # Two models on two folds, and then the same inside each fold.
    assert len(seen) == 12
    for fold in range(2):
        for inner in seen[4 + 4 * fold : 8 + 4 * fold]:
            assert not (inner & ~seen[fold]).any()
            assert inner.sum() < seen[fold].sum()


def test_the_command_says_where_it_is_and_that_inner_fits_fell_short(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for table, name in zip(network(4, 8), ("y.csv", "x.csv"), strict=True):
        table.to_csv(name, index=False)
    run_model_fold = tasks.run_model_fold

    def unsettled_inside(model, problem, *rest):
        result = run_model_fold(model, problem, *rest)
        return result._replace(converged=len(problem.site_xy) == 4)

    monkeypatch.setattr(tasks, "run_model_fold", unsettled_inside)
    line = "cv y.csv x.csv --model frk --preset published --n-basis 4,5 --folds 2 --workers 0"
    assert run(*line.split(), "--nested", "-o", "scores.csv") == 0
    log = capsys.readouterr().err
    assert "Tuning for fold 2 of 2: 4 fits." in log
    assert "In the nested tuning: 2 of 2 folds have not converged" in log
    assert pd.read_csv("scores.csv").query("not converged")["method"].tolist() == ["nested tuning"]


def test_what_cannot_be_nested_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(gf.FRK, "_fit", None)
    with pytest.raises(gf.InputError, match="only one"):
        gf.cross_validate(gf.FRK(), *network(), nested=True)
    with pytest.raises(gf.InputError, match=r"--nested has too little.*one site"):
        gf.cross_validate(gf.FRK(), *network(2), grid=GRID, nested=True)
