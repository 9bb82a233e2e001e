"""Real data from western Lake Erie."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from tests.cli.test_cli import run


def test_the_published_model_matches_the_authors_posterior(real_data, tmp_path):
    erie, output = real_data / "erie", tmp_path / "out.nc"
    expected = pd.read_csv(erie / "expected_nsd.csv", parse_dates=["date"])
    dates = ",".join(expected["date"].dt.strftime("%Y-%m-%d").unique())
    settings = (
        "--transform log --preset published --knots all --n-basis 8 --decay 3 --prior-rate 1 "
        f"--at {dates}"
    )
    assert (
        run(
            "fuse",
            erie / "insitu_without_WE2_WE13.csv",
            erie / "sentinel2.csv",
            "-o",
            output,
            *settings.split(),
        )
        == 0
    )
    where = expected.to_xarray()
    found = xr.load_dataset(output).sel(location=where["station"], time=where["date"])
    assert np.sqrt((((np.log(found["estimate"]) - where["mean"]) / where["sd"]) ** 2).mean()) < 0.05
    assert float((found["log_sd"] / where["sd"]).mean()) == pytest.approx(1.0, abs=0.03)


@pytest.mark.slow
def test_the_defaults_converge(real_data, tmp_path, capsys):
    erie, output = real_data / "erie", tmp_path / "out.nc"
    assert (
        run("fuse", erie / "insitu.csv", erie / "sentinel2.csv", "--transform", "log", "-o", output)
        == 0
    )
    assert "Warning" not in capsys.readouterr().err
    assert gf.load(output).converged


@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@pytest.mark.parametrize(("scheme", "limit"), [("station", 0.72), ("temporal", 0.75)])
@pytest.mark.slow
def test_the_default_wins_its_own_comparison(real_data, scheme, limit):
    erie, models = real_data / "erie", [model(transform="log") for model in (gf.NSD, gf.FRK)]
    best = gf.cross_validate(
        models, erie / "insitu.csv", erie / "sentinel2.csv", scheme=scheme
    ).iloc[0]
    assert best["method"] == "nsd"
    assert best["rmspe"] <= limit
    assert 0.92 <= best["coverage"] <= 0.98
    assert best["width"] <= 3.2
