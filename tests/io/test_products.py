"""Products as they are downloaded, real and imitated."""

import json
import logging

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from tests.cli.test_cli import QUICK, run
from tests.helpers import PUBLISHED, quick_fit


def test_erddap_tables(real_data):
    for name, variable in (("erddap_sst.csv", "analysed_sst"), ("erddap_buoy.csv", "wtmp")):
        array = gf.read(real_data / "formats" / name)
        rows = pd.read_csv(real_data / "formats" / name, skiprows=[1])
        daily = rows.groupby(rows["time"].str[:10])[variable].mean()
        assert (array.name, array.attrs["units"]) == (variable, "degree_C")
        np.testing.assert_allclose(array[:, 0], daily)


def test_a_nasa_map_is_dated_by_the_middle_of_its_coverage(real_data):
    path = real_data / "formats" / "S20080012008031.L3m_MO_CHL_chlor_a_9km.nc"
    array, raw = gf.read(path, bbox=(100, -80, 260, 0)), xr.load_dataset(path)["chlor_a"]
    expected = (
        raw.assign_coords(lon=raw["lon"].astype(float) % 360)
        .sortby("lon")
        .sel(lon=slice(100, 260), lat=slice(0, -80))
    )
    assert str(array["time"].values[0])[:10] == "2008-01-01"
    assert array.count() > 0
    np.testing.assert_array_equal(array[0], expected)
    assert gf.read(path).count() == raw.count()


def test_a_seabass_match_up_table(real_data):
    path = real_data / "formats" / "SeaWiFS_rrs_seabass.csv"
    array, rows = gf.read(path, "insitu_rrs510"), pd.read_csv(path, comment="#", na_values=[-999])
    means = (
        rows.groupby([rows["date_time"].str[:10], "latitude", "longitude"])["insitu_rrs510"]
        .mean()
        .dropna()
    )
    assert array.sel(time="2002-06-20", location="at 12.5083 45.3139").item() == 0.00588965
    assert array.attrs["units"] == "sr^-1"
    np.testing.assert_allclose(np.sort(array.values[np.isfinite(array)]), np.sort(means))


def test_lakes_cci_fill_values_are_missing(real_data):
    path = real_data / "formats" / "lakes_cci_maggiore.csv"
    rows = pd.read_csv(path).query("nv == 0")
    chla = gf.read(path, "chla_mean")
    temperature = gf.read(path, "lake_surface_water_temperature", min_quality=4)
    np.testing.assert_allclose(
        np.sort(chla.values[np.isfinite(chla)]),
        np.sort(rows.query("chla_mean < 1e30")["chla_mean"]),
    )
    assert temperature.count() == len(rows.query("lswt_quality_level >= 4")) > 0
    assert 290 < temperature.min() < temperature.max() < 300
    assert gf.read(path, "lake_surface_water_temperature").min() > 273
    assert gf.read(path, "Rw709").count() == 0


@pytest.mark.slow
def test_the_raw_erie_samples_fuse_with_options_alone(real_data, tmp_path, capsys):
    raw, erie = real_data / "erie-raw" / "field_obs_2012_2019.csv", real_data / "erie"
    options = [
        "--response-var",
        "extracted_chlorophyll_a_ug_l",
        "--transform",
        "log",
        "-o",
        tmp_path / "out.nc",
    ]
    assert run("fuse", raw, erie / "sentinel2.csv", *options) == 0
    messages = capsys.readouterr().err
    assert "Each takes its station's median position" in messages
    assert "more than a year outside the covariate's period" in messages
    fit, clean = gf.load(tmp_path / "out.nc"), gf.read(erie / "insitu.csv")
    assert fit.converged
    assert float(abs(np.log(fit.predict(clean["time"])["estimate"] / clean)).mean()) < 0.4
    with pytest.warns(gf.DataWarning):
        recent = gf.read(raw, "extracted_chlorophyll_a_ug_l", period="2016:").sel(
            location=clean["location"]
        )
    np.testing.assert_allclose(recent.reindex(time=clean["time"]), clean, rtol=1e-3)
    medians = (
        pd.read_csv(raw).groupby("site")[["longitude_decimal_deg", "latitude_decimal_deg"]].median()
    )
    np.testing.assert_allclose(
        [recent["lon"], recent["lat"]], medians.loc[clean["location"]].T, atol=2e-4
    )


@pytest.fixture
def cci(tmp_path):
    """Daily global files in the style of ESA Lakes CCI, at a tenth of a degree, and their mask."""
    coords = {
        "lat": np.arange(-89.95, 90, 0.1, dtype="f8"),
        "lon": np.arange(-179.95, 180, 0.1, dtype="f8"),
    }
    ids = xr.DataArray(np.full((1800, 3600), np.nan, "f4"), coords)
    ids[1350:1356, 1900:1908], ids[1350:1352, 1908:1910], ids[100:103, 100:103] = 12, 13, 14
    ids[1350, 1900] = np.nan
    ids.to_dataset(name="CCI_lakeid").to_netcdf(
        tmp_path / "mask.nc",
        encoding={"CCI_lakeid": {"dtype": "i4", "_FillValue": -1, "zlib": True}},
    )
    for day in (1, 2, 3):
        values = (ids + day + (ids["lon"] - 10).astype("f4")).expand_dims(
            time=[np.datetime64(f"2020-06-0{day}T12")]
        )
        dataset = xr.Dataset(
            {
                "chla_mean": values,
                "chla_uncertainty": values,
                "lswt_quality_level": 0 * values + day + 2,
            }
        )
        (tmp_path / "daily" / "2020").mkdir(parents=True, exist_ok=True)
        dataset.to_netcdf(
            tmp_path / "daily" / "2020" / f"{day}.nc",
            encoding={name: {"zlib": True, "complevel": 1} for name in dataset},
        )
    return tmp_path


def test_one_lake_from_global_files(cci, caplog, capsys):
    with caplog.at_level(logging.INFO, "gpufusion"):
        lake = gf.read(
            cci / "daily",
            lake_mask=cci / "mask.nc",
            lake_id=12,
            period="2020-06-02:",
            min_quality=5,
            quality_variable="lswt_quality_level",
        )
    assert lake.shape == (2, 8, 10)
    assert lake.count(["lat", "lon"]).values.tolist() == [0, 47]
    assert float(lake.max()) == pytest.approx(15.75)
    for note in (
        "1 of 3 files lies outside",
        "49 values are of quality below 5",
        "left out 2 values around",
    ):
        assert note in caplog.text
    for options, message in (
        ({}, "several lakes.*--lake-id"),
        ({"lake_id": 99}, "no cell of the lake"),
    ):
        with pytest.raises(gf.InputError, match=message):
            gf.read(cci / "daily", lake_mask=cci / "mask.nc", **options)

    samples = pd.DataFrame(
        {"date": ["2020-06-01", "2020-06-03"], "lon": 10.4, "lat": 45.3, "chla": [1.0, 2.0]}
    )
    samples.to_csv(cci / "samples.csv", index=False)
    options = (
        f"--lake-mask {cci}/mask.nc --lake-id 12 --trim-shore 1 --coarsen 2 --time-means 1D {QUICK}"
    )
    assert (
        run("fuse", cci / "samples.csv", cci / "daily", "-o", cci / "out.nc", *options.split()) == 0
    )
    assert "trimmed 24 of 47 water pixels" in capsys.readouterr().err
    assert xr.load_dataset(cci / "out.nc")["estimate"].count(["lat", "lon"]).values.tolist() == [
        6,
        6,
        6,
    ]


def test_a_source_too_large_for_memory_is_refused_before_loading(cci, monkeypatch):
    monkeypatch.setenv("GPUFUSION_MEMORY_GIB", "0.4")
    with pytest.raises(gf.InputError, match=r"too many.*--bbox or --lake-mask"):
        gf.read(cci / "daily")


def world(lon):
    coords = {
        "time": pd.date_range("2020-01-01", periods=2),
        "lat": np.arange(85.0, -90, -10),
        "lon": lon,
    }
    return xr.DataArray(np.zeros((2, 18, len(lon))), coords, name="v") + xr.DataArray(
        lon % 360, {"lon": lon}
    )


@given(
    first=st.sampled_from([-177.5, 2.5]),
    west=st.integers(-180, 179),
    width=st.integers(5, 170),
    wrap=st.booleans(),
)
def test_a_box_finds_the_same_cells_in_either_longitude_convention(first, west, width, wrap):
    east = (west + width + 180) % 360 - 180 if wrap else west + width
    part = gf.read(world(first + 5 * np.arange(72)), bbox=(west, 10, east, 40))
    expected = [lon % 360 for lon in np.arange(-177.5, 360, 5) if west <= lon <= west + width]
    assert part[0, 0].values.tolist() == expected
    assert part["lat"].values.tolist() == [35, 25, 15]
    assert (np.diff(part["lon"]) == 5).all()


def test_an_outline_with_an_island(tmp_path):
    shore, island = [[-21, 0], [21, 0], [21, 30], [-21, 30]], [[-5, 10], [5, 10], [5, 20], [-5, 20]]
    geometry = {"type": "Polygon", "coordinates": [shore + shore[:1], island + island[:1]]}
    (tmp_path / "lake.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [{"geometry": geometry}]})
    )
    for outline in (geometry, tmp_path / "lake.geojson"):
        assert gf.read(world(2.5 + 5 * np.arange(72)), lake_mask=outline)[0].count() == 8 * 3 - 2
    with pytest.raises(gf.InputError, match="no polygon"):
        gf.read(world(np.arange(3.0)), lake_mask={"type": "Point", "coordinates": [0, 0]})


def test_zarr_and_levels(tmp_path):
    grid = world(np.arange(3.0))
    xr.concat([grid, grid + 9], pd.Index([0.0, 2.5], name="depth")).rename("v").to_zarr(
        tmp_path / "v.zarr", consolidated=False
    )
    for source in (tmp_path / "v.zarr", tmp_path):
        xr.testing.assert_equal(gf.read(source, where={"depth": "2.5"}), grid + 9)


@pytest.mark.parametrize(
    "limits", [np.int16([-200, 5000]), np.float32([-200, 5000]), np.float32([271.15, 323.15])]
)
def test_a_valid_range_in_packed_or_plain_units(tmp_path, limits):
    stored = world(np.arange(4.0)).copy(
        data=np.broadcast_to(np.int16([-32768, -200, 1500, 5001]), (2, 18, 4))
    )
    stored.attrs = {
        "scale_factor": 0.01,
        "add_offset": 273.15,
        "valid_min": limits[0],
        "valid_max": limits[1],
    }
    stored.to_netcdf(tmp_path / "lswt.nc")
    np.testing.assert_allclose(
        gf.read(tmp_path / "lswt.nc")[0, 0], [np.nan, 271.15, 288.15, np.nan]
    )
    celsius = xr.load_dataarray(tmp_path / "lswt.nc")[..., 1:3] - 273.15
    assert gf.read(celsius).notnull().all()


def test_stations_in_degrees_fuse_with_a_projected_grid(lake, tmp_path):
    forward = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
    x, y = np.arange(615e3, 650e3, 1e3), np.arange(5068e3, 5040e3, -1e3)
    lon, lat = (
        xr.DataArray(a, dims=("y", "x"))
        for a in forward.transform(*np.meshgrid(x, y), direction="INVERSE")
    )
    curved = lake.covariate.sel(lon=lon, lat=lat, method="nearest").assign_coords(lon=lon, lat=lat)
    bare = curved.drop_vars(["lon", "lat"]).assign_coords(x=x, y=y)
    mapped = (
        bare.assign_attrs(grid_mapping="utm")
        .to_dataset()
        .assign(utm=((), 0, pyproj.CRS(32632).to_cf()))
    )
    mapped.to_netcdf(tmp_path / "utm.nc")

    fit = quick_fit(PUBLISHED, lake.response, tmp_path / "utm.nc")
    fit.save(tmp_path / "out.nc")
    result = xr.load_dataset(tmp_path / "out.nc")
    assert result["estimate"].dims == ("time", "y", "x")
    assert (
        pyproj.CRS.from_cf(result[result["estimate"].attrs["grid_mapping"]].attrs).to_epsg()
        == 32632
    )
    point = gf.load(tmp_path / "out.nc").predict(
        points={"lon": [float(lon[12, 9])], "lat": [float(lat[12, 9])]}
    )
    np.testing.assert_allclose(point["estimate"][:, 0], result["estimate"][:, 12, 9], rtol=1e-6)
    named = gf.read(bare, crs="EPSG:32632")
    np.testing.assert_allclose(
        quick_fit(PUBLISHED, lake.response, named).predict()["upper"], result["upper"]
    )
    assert gf.read(named, bbox=(10.6, 45.6, 10.7, 45.65)).shape[1:] == (6, 8)
    assert gf.read(curved).sizes["location"] == lon.size
    with pytest.raises(gf.InputError, match="--covariate-crs"):
        PUBLISHED.fit(lake.response, bare)
