"""The manual's recipes run as they are written, on small invented files."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from distributed import LocalCluster
from rasterio.transform import from_origin

import gpufusion as gf
from gpufusion.cluster.connect import _environment_restored, _listening_locally
from tests.cli.test_cli import run

PAGE = (Path(__file__).parent.parent / "docs" / "recipes.md").read_text(encoding="utf-8")
DATES = pd.date_range("2021-05-01", periods=9, freq="14D")
LAT, LON = 45.075 - 0.01 * np.arange(8), 10.005 + 0.01 * np.arange(5)


def follow(title):
    """Write the recipe's manifest, and run its commands."""
    section = PAGE.split(f"## {title}\n")[1].split("\n## ")[0]
    for language, block in re.findall(r"```(sh|toml)\n(.*?)```", section, re.DOTALL):
        if language == "toml":
            Path("lakes.toml").write_text(block, encoding="utf-8")
            continue
        for program, *arguments in map(shlex.split, block.replace("\\\n", "").splitlines()):
            assert (program, run(*arguments)) == ("gpufusion", 0)


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """Chlorophyll, with a bloom that is strongest in the east."""
    monkeypatch.chdir(tmp_path)
    bloom = np.sin(np.linspace(0, 3, len(DATES)))[:, None, None] * (1 + 12 * (LON - 10))
    values = np.exp(1 + bloom + 4 * (LAT[:, None] - 45))
    return xr.DataArray(values, {"time": DATES, "lat": LAT, "lon": LON})


def noisy(values, seed, clouds=0.0):
    rng = np.random.default_rng(seed)
    values = values * np.exp(0.05 * rng.standard_normal(values.shape))
    return values.where(rng.random(values.shape) >= clouds)


def samples(truth, rows):
    tables = [
        noisy(truth[:, row, column], row + column).to_dataframe("chla").assign(station=f"S{k}")
        for k, (row, column) in enumerate(zip(rows, (0, 4, 2), strict=True))
    ]
    return pd.concat(tables).rename_axis("date").reset_index()


def error(path, truth):
    """The median error of the logarithm, wherever the file has an estimate."""
    estimate = xr.load_dataset(path)["estimate"]
    own = truth.sel(lat=estimate["lat"], lon=estimate["lon"], method="nearest")
    return float(np.nanmedian(abs(np.log(estimate.values / own.values))))


def write_lakes_cci(truth):
    """Two lakes, with a row of land between them."""
    ids = np.select([LAT > 45.04, LAT < 45.03], [12, 15], -1)[:, None] + np.zeros(len(LON), int)
    mask = xr.Dataset({"CCI_lakeid": (("lat", "lon"), ids)}, {"lat": LAT, "lon": LON})
    mask.to_netcdf("mask.nc", encoding={"CCI_lakeid": {"_FillValue": -1}})
    product = noisy(2 * truth, 1, clouds=0.2).where(ids > 0).assign_attrs(units="mg m-3")
    Path("lakes-cci").mkdir()
    for k, date in enumerate(DATES):
        day = xr.Dataset({"chla_mean": product[[k]], "turbidity_mean": product[[k]] ** 0.5})
        day.to_netcdf(f"lakes-cci/ESACCI-LAKES-L3S-LK_PRODUCTS-MERGED-{date:%Y%m%d}-fv2.1.nc")


def test_portal_samples_with_earth_engine_images(truth):
    table = samples(truth, (0, 3, 7))
    results = pd.DataFrame(
        {
            "MonitoringLocationIdentifier": table["station"],
            "ActivityStartDate": table["date"],
            "CharacteristicName": "Chlorophyll a",
            "ResultMeasureValue": table["chla"],
            "ResultMeasure/MeasureUnitCode": "ug/l",
        }
    )
    other = results.assign(CharacteristicName="Phosphorus", ResultMeasureValue=500.0)
    pd.concat([results, other]).to_csv("results.csv", index=False)
    names = {"station": results.columns[0], "lat": "LatitudeMeasure", "lon": "LongitudeMeasure"}
    table[list(names)].drop_duplicates().rename(columns=names).to_csv("stations.csv", index=False)
    bands = np.stack([noisy(0.03 * truth**power, k, 0.1) for k, power in enumerate((0.1, 0.4))], 1)
    Path("scenes").mkdir()
    for date, scene in zip(DATES, bands, strict=True):
        place = {"crs": "EPSG:4326", "transform": from_origin(10, 45.08, 0.01, 0.01)}
        with rasterio.open(
            f"scenes/S2_{date:%Y-%m-%d}.tif", "w", "GTiff", 5, 8, 2, dtype="float32", **place
        ) as file:
            file.write(scene)
            file.descriptions = "B4", "B5"
    follow("Portal samples with Earth Engine images")
    assert error("portal.nc", truth) < 0.1
    assert set(pd.read_csv("months.csv")["statistic"]) == {"mean", "share_above", "trend"}


def test_lakes_cci(truth):
    write_lakes_cci(truth)
    samples(truth, (0, 2, 3)).to_csv("samples.csv", index=False)
    follow("Lakes CCI")
    assert xr.load_dataset("cci.nc")["estimate"][0].count() == 4 * len(LON)
    assert error("cci.nc", truth) < 0.1 > error("filled.nc", 2 * truth)


def test_two_sensors_spectra(truth):
    def spectrum(band):
        return 0.01 * truth**0.3 * np.exp(-(((band - 520) / 150) ** 2))

    olci = {
        f"Rw{band}": noisy(spectrum(band), band)[::2, ::3, ::2] for band in (412, 490, 560, 665)
    }
    modis = {f"Rrs_{band}": noisy(spectrum(band) / 3, band, 0.1) for band in (443, 531, 667)}
    xr.Dataset(olci).to_netcdf("olci.nc")
    xr.Dataset(modis).to_netcdf("modis.nc")
    follow("Two sensors' spectra")
    found = gf.load("spectra.nc").predict(wavelengths=[520])["estimate"].squeeze("wavelength")
    assert float(abs(found / spectrum(520) - 1).median()) < 0.1
    assert xr.load_dataset("monthly.nc").sizes["wavelength"] == 13


@pytest.mark.slow
def test_many_lakes_on_a_cluster(truth):
    write_lakes_cci(truth)
    Path("samples").mkdir()
    for name, rows in (("north", (0, 2, 3)), ("south", (5, 6, 7))):
        samples(truth, rows).to_csv(f"samples/{name}.csv", index=False)
    local = _listening_locally()
    local["scheduler_kwargs"]["scheduler_file"] = "scheduler.json"
    with _environment_restored(), LocalCluster(n_workers=1, threads_per_worker=1, **local):
        follow("Many lakes on a cluster")
    assert error("results/north.nc", truth) < 0.1 > error("results/south.nc", truth)
    assert set(pd.read_csv("years.csv")["lake"]) == {"north", "south"}
