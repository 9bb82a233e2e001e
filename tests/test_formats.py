"""Files that releases have written. They must open for good, so never write them again."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.cluster.batch import read_summary
from tests.helpers import network, quick_fit

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.parametrize(
    "name",
    [
        "1-nsd-auto",
        "1-nsd-published",
        "1-downscaler-auto",
        "1-frk-auto",
        "2-spectra-auto",
        "2-spectra-published",
    ],
)
def test_fits_predict_what_they_did(name):
    path = FORMATS / f"{name}.nc"
    xr.testing.assert_allclose(gf.load(path).predict(), xr.load_dataset(path), rtol=1e-7)


@pytest.mark.parametrize("name", ["2-ssfpca-auto", "2-mmfpca-published"])
def test_filled_series_open_whole(name):
    fit, patterns = gf.load(path := FORMATS / f"{name}.nc"), xr.load_dataset(path, group="patterns")
    xr.testing.assert_allclose(fit.fill(), xr.load_dataset(path))
    xr.testing.assert_allclose(fit.patterns, patterns.drop_vars("dynamic", errors="ignore"))


def test_a_checkpoint_resumes(tmp_path, caplog):
    model, options = gf.NSD(preset="published", n_basis=5, knots=1), {"chains": 2, "draws": 60}
    copy = shutil.copy(FORMATS / "2-checkpoint.nc", tmp_path)
    with caplog.at_level("INFO", "gpufusion"):
        resumed = quick_fit(model, *network(), checkpoint=copy, **options)
    assert "Resuming" in caplog.text
    xr.testing.assert_allclose(resumed.predict(), quick_fit(model, *network(), **options).predict())


def test_a_manifest_runs_and_a_summary_opens(tmp_path):
    for table, name in zip(network(), ("y.csv", "x.csv"), strict=True):
        table.to_csv(tmp_path / name, index=False)
    manifest = shutil.copy(FORMATS / "1-lakes.toml", tmp_path)
    assert gf.batch(manifest, tmp_path / "out", workers=0)["status"].tolist() == ["done", "done"]
    assert read_summary(FORMATS / "1-summary.csv")["status"].tolist() == ["done", "failed"]
