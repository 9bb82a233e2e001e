"""Files that releases have written. They must open for good, so never write them again."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.cluster.batch import read_summary
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.io.store import FORMAT_VERSION
from tests.cli.test_cli import run
from tests.helpers import cloudy_network, hairpin_lake, network, quick_fit, untidy_network

FORMATS = Path(__file__).parent / "formats"


def test_every_format_has_a_result_and_from_the_second_on_a_checkpoint():
    versions = {"result": set(), "checkpoint": set()}
    for path in FORMATS.glob("*.nc"):
        with xr.open_dataset(path) as root:
            kind = "checkpoint" if "checkpoint" in path.name else "result"
            versions[kind].add(int(root.attrs["format_version"]))
    every = set(range(1, FORMAT_VERSION + 1))
    assert versions == {"result": every, "checkpoint": every - {1}}


@pytest.mark.parametrize(
    "name",
    [
        "1-nsd-auto",
        "1-nsd-published",
        "1-downscaler-auto",
        "1-frk-auto",
        "2-nsd-auto",
        "2-nsd-auto-knots",
        "2-spectra-auto",
        "2-spectra-published",
        "3-nsd-exact",
        "3-nsd-gibbs",
        "3-nsd-published",
        "3-spectra-exact",
        "4-nsd-exact",
        "4-nsd-gibbs",
        "4-nsd-published",
        "4-spectra-exact",
        "4-downscaler-auto",
        "5-nsd-exact",
        "5-nsd-gibbs",
        "5-nsd-two-sensors",
        "5-frk-auto",
        "5-downscaler-auto",
        "6-nsd-exact",
        "6-nsd-gibbs",
    ],
)
def test_fits_predict_what_they_did(name, tmp_path):
    path = FORMATS / f"{name}.nc"
    xr.testing.assert_allclose(gf.load(path).predict(), xr.load_dataset(path), rtol=1e-7)
    gf.load(path).save(tmp_path / "again.nc")
    again = gf.load(tmp_path / "again.nc")
    xr.testing.assert_allclose(again.predict(), xr.load_dataset(path), rtol=1e-7)


@pytest.mark.parametrize(
    "name",
    ["2-ssfpca-auto", "2-mmfpca-published", "5-ssfpca-auto", "6-ssfpca-auto", "6-spectra-filled"],
)
def test_filled_series_open_whole(name):
    fit, patterns = gf.load(path := FORMATS / f"{name}.nc"), xr.load_dataset(path, group="patterns")
    xr.testing.assert_allclose(fit.fill(), xr.load_dataset(path))
    xr.testing.assert_allclose(fit.patterns, patterns.drop_vars("dynamic", errors="ignore"))


@pytest.mark.parametrize("name", ["6-ssfpca-auto", "6-spectra-filled"])
def test_a_fills_stored_model_gives_its_maps_again(name):
    stored = xr.load_dataset(path := FORMATS / f"{name}.nc")
    solved = gf.load(path).fill(threshold=1.0)
    xr.testing.assert_allclose(solved.drop_vars("p_above"), stored, rtol=1e-4)


def test_a_checkpoint_resumes(tmp_path, caplog, monkeypatch):
    model, options = gf.NSD(preset="published", n_basis=5, knots=1), {"chains": 2, "draws": 60}
    copy = shutil.copy(FORMATS / "2-checkpoint.nc", tmp_path)
    curves, sweep = [], NsdSampler.sweep
    monkeypatch.setattr(
        NsdSampler, "sweep", lambda *given: curves.append(given[1].curve.copy()) or sweep(*given)
    )
    with caplog.at_level("INFO", "gpufusion"):
        resumed = quick_fit(model, *network(), checkpoint=copy, **options)
    assert "Resuming" in caplog.text
    # It was saved at the end of its warm-up.
    saved = xr.load_dataset(FORMATS / "2-checkpoint.nc", group="checkpoint")
    np.testing.assert_array_equal(curves[0], saved["state.curve"])
    assert len(curves) == 60
    # Today's sweep takes other steps from there, to the same posterior.
    fresh = quick_fit(model, *network(), chains=2, warmup=100, draws=300).posterior["monitored"]
    gap = (resumed.posterior["monitored"] - fresh.mean(("chain", "draw"))) / fresh.std(
        ("chain", "draw")
    )
    assert 0.9 < float(gap.std()) < 1.1


def test_a_checkpoint_of_the_released_default_goes_on_with_its_own_chains(tmp_path):
    """It was cut off ten draws short of the fit beside it."""
    copy = shutil.copy(FORMATS / "2-checkpoint-auto.nc", tmp_path)
    whole, options = gf.load(FORMATS / "2-nsd-auto.nc"), {"chains": 1, "draws": 60, "at": "10D"}
    # The second time it is in today's format.
    for _ in range(2):
        resumed = quick_fit(gf.NSD(), *cloudy_network(), checkpoint=copy, **options)
        first = {"draw": slice(50)}
        xr.testing.assert_allclose(resumed.posterior[first], whole.posterior[first])
        for name in ("n_basis", "range_km", "covariate_slopes", "covariate_p_value"):
            assert resumed.settings[name] == pytest.approx(whole.settings[name], rel=1e-5)
        # Eigenvectors' signs differ between machines, and with them those last ten draws.
        ours, theirs = resumed.predict(), whole.predict()
        assert float(abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max()) < 0.25
        np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


@pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
@pytest.mark.parametrize(
    ("version", "sources"),
    [(3, cloudy_network), (4, untidy_network), (5, hairpin_lake), (6, network)],
)
def test_a_checkpoint_that_holds_its_terms_gives_the_fit_beside_it(version, sources, tmp_path):
    copy = shutil.copy(FORMATS / f"{version}-checkpoint.nc", tmp_path)
    resumed = quick_fit(gf.NSD(engine="gibbs"), *sources(), checkpoint=copy, chains=1, at="40D")
    whole = gf.load(FORMATS / f"{version}-nsd-gibbs.nc")
    xr.testing.assert_allclose(resumed.predict(), whole.predict())
    assert len(resumed.suspects) == len(whole.suspects) == (version == 4)


def test_a_checkpoint_from_before_the_image_model_goes_on_without_it(tmp_path):
    copy = shutil.copy(FORMATS / "4-checkpoint-downscaler.nc", tmp_path)
    whole = gf.load(FORMATS / "4-downscaler-auto.nc")
    for _ in range(2):
        resumed = quick_fit(gf.Downscaler(), *hairpin_lake(), checkpoint=copy, chains=1)
        xr.testing.assert_allclose(resumed.predict(), whole.predict())


def test_a_checkpoint_that_left_bounds_out_goes_on_without_them(tmp_path):
    response, covariate = cloudy_network()
    bound = response[:1].assign(date=pd.Timestamp("2020-01-01"), chla="<2")
    copy, both = shutil.copy(FORMATS / "3-checkpoint.nc", tmp_path), pd.concat([response, bound])
    for _ in range(2):
        with pytest.warns(gf.DataWarning, match="chains leave out the censored values"):
            fit = quick_fit(
                gf.NSD(engine="gibbs"), both, covariate, checkpoint=copy, chains=1, at="40D"
            )
        xr.testing.assert_allclose(fit.predict(), gf.load(FORMATS / "3-nsd-gibbs.nc").predict())


def test_a_fresh_process_knows_the_terms_of_the_released_default(tmp_path):
    """As when a checkpoint is resumed a second time, or a worker is sent a loaded fit."""
    fit = gf.load(FORMATS / "2-nsd-auto.nc")
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = "import pickle; print(float(pickle.load(open('fit', 'rb')).predict()['sd'].mean()))"
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert float(shown) == pytest.approx(float(fit.predict()["sd"].mean()))


@pytest.mark.slow
def test_the_exact_engine_leaves_another_runs_checkpoint(tmp_path):
    for table, name in zip(cloudy_network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(tmp_path / name, index=False)
    files, options = (
        (tmp_path / "y.csv", tmp_path / "x.csv"),
        {"chains": 1, "draws": 20, "warmup": 10},
    )
    quick_fit(
        gf.NSD(engine="gibbs"), *files, checkpoint=(saved := tmp_path / "saved.nc"), **options
    )
    flags = [f"--{name}={value}" for name, value in options.items()]
    for engine, kept in (("exact", True), ("gibbs", False)):
        more = ["--engine", engine, "--checkpoint", saved, "-o", tmp_path / f"{engine}.nc"]
        assert (run("fuse", *files, *flags, *more), saved.exists()) == (0, kept)


def test_a_manifest_runs_and_a_summary_opens(tmp_path):
    for table, name in zip(network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(tmp_path / name, index=False)
    manifest = shutil.copy(FORMATS / "1-lakes.toml", tmp_path)
    assert gf.batch(manifest, tmp_path / "out", workers=0)["status"].tolist() == ["done", "done"]
    assert read_summary(FORMATS / "1-summary.csv")["status"].tolist() == ["done", "failed"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("1-nsd-published", None),
        ("2-spectra-published", None),
        ("2-mmfpca-published", None),
        ("5-nsd-exact", None),
        ("5-nsd-gibbs", None),
        ("5-nsd-two-sensors", None),
        ("6-ssfpca-auto", None),
        ("6-spectra-filled", None),
        ("1-nsd-auto", "older gpufusion.*Run fuse again"),
        ("3-spectra-exact", "older gpufusion.*Run fuse again"),
        ("4-nsd-exact", "older gpufusion.*Run fuse again"),
        ("5-ssfpca-auto", "older gpufusion.*Run fill again"),
    ],
)
def test_an_older_fit_is_summarised_or_says_what_it_lacks(name, refusal):
    fit = gf.load(FORMATS / f"{name}.nc")
    if refusal:
        with pytest.raises(gf.InputError, match=refusal):
            fit.summarise()
        return
    means = fit.summarise().query("statistic == 'mean'")
    maps = xr.load_dataset(FORMATS / f"{name}.nc")["estimate"]
    expected = maps.mean([dim for dim in maps.dims if dim not in ("time", "wavelength")])
    assert means["lower"].lt(expected.values.ravel()).all()
    assert means["upper"].gt(expected.values.ravel()).all()


def test_forecasts_need_the_image_model_of_format_5():
    assert gf.load(FORMATS / "5-nsd-gibbs.nc").predict(["2022-01-01"])["sd"].count()
    with pytest.raises(gf.InputError, match=r"older gpufusion.*forecasts"):
        gf.load(FORMATS / "4-nsd-gibbs.nc").predict(["2021-03-01"])
