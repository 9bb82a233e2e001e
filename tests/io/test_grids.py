import logging
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.io.atomic import WriteError, atomic_output


@pytest.fixture
def grid():
    values = np.arange(24.0).reshape(2, 3, 4)
    values[0, 0, 0] = np.nan
    coords = {
        "time": pd.date_range("2020-01-01", periods=2),
        "lat": [46.0, 45.9, 45.8],
        "lon": [1.0, 1.1, 1.2, 1.3],
    }
    return xr.DataArray(values, coords, name="chl", attrs={"units": "mg m-3"})


@given(
    order=st.permutations(["time", "lat", "lon"]), long_names=st.booleans(), packed=st.booleans()
)
def test_axis_order_names_and_packing_do_not_matter(grid, tmp_path, order, long_names, packed):
    stored = grid.transpose(*order).expand_dims("altitude").to_dataset().assign(crs=0)
    if long_names:
        stored = stored.rename(lat="latitude", lon="Longitude")
    encoding = {"chl": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}} if packed else {}
    stored.to_netcdf(tmp_path / "grid.nc", encoding=encoding)
    array = gf.read(tmp_path / "grid.nc")
    xr.testing.assert_equal(array, grid)
    assert array.attrs["units"] == "mg m-3"


def test_a_folder_or_glob_of_daily_files(grid, tmp_path):
    for name, day in zip("ba", grid, strict=True):
        day.to_netcdf(tmp_path / f"{name}.nc")
    for source in (tmp_path, f"{tmp_path}/*.nc"):
        xr.testing.assert_equal(gf.read(source), grid)
    grid[:, :2].to_netcdf(tmp_path / "c.nc")
    xr.testing.assert_allclose(gf.read(tmp_path), grid)
    grid.rename("tsm").to_netcdf(tmp_path / "c.nc")
    with pytest.raises(gf.InputError, match=r"c\.nc: its variable, tsm, differs"):
        gf.read(tmp_path)


def test_the_undeclared_netcdf_fill_value_is_missing(grid, tmp_path):
    grid.fillna(9.96921e36).astype("f4").to_netcdf(tmp_path / "grid.nc")
    xr.testing.assert_equal(gf.read(tmp_path / "grid.nc"), grid)


def test_bad_files_are_named(grid, tmp_path):
    grid.to_netcdf(tmp_path / "whole.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:3000])
    (tmp_path / "empty.nc").touch()
    grid.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    xr.testing.assert_equal(gf.read(tmp_path / "classic.nc"), grid)
    (tmp_path / "classic.nc").write_bytes((tmp_path / "classic.nc").read_bytes()[:-20])
    (tmp_path / "page.nc").write_text("<html>Please log in</html>")
    grid.expand_dims(depth=2).to_netcdf(tmp_path / "deep.nc")
    grid.assign_coords(time=[1, 2]).to_netcdf(tmp_path / "undated.nc")
    xr.Dataset({"a": grid, "b": grid}).to_netcdf(tmp_path / "two.nc")
    causes = {
        "cut": "cannot be read",
        "classic": "shorter than its header",
        "page": "cannot be read",
        "empty": "cannot be read",
        "absent": "no such file",
        "deep": "vary along 'depth'",
        "undated": "calendar dates",
        "two": "several variables",
    }
    for name, cause in causes.items():
        with pytest.raises(gf.InputError, match=rf"{name}\.nc: .*{cause}"):
            gf.read(tmp_path / f"{name}.nc")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_file_that_lacks_its_last_bytes(grid, tmp_path, form, unlimited):
    path, encoding = tmp_path / "a.nc", {"time": {"dtype": "f8"}}
    grid.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited, encoding=encoding)
    xr.testing.assert_equal(gf.read(path), grid)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(gf.InputError, match=r"shorter than its header.*Fetch it again"):
        gf.read(path)


def write_raw(path, values, kind, time=None, **attrs):
    """Numbers and attributes exactly as given, which xarray would tidy."""
    with netCDF4.Dataset(path, "w") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, axis in {"time": [1.5], "lat": [45], "lon": np.arange(len(values))}.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        file["time"].setncatts(time or {"units": "days since 2020-01-01"})
        variable = file.createVariable("v", kind, ("time", "lat", "lon"))
        variable[:] = values
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("values", "kind", "attrs", "expected"),
    [
        ([1, -99.9], "f4", {"missing_value": -99.9}, [1, np.nan]),
        ([1, -1, -2], "f4", {"missing_value": "-1, -2"}, [1, np.nan, np.nan]),
        ([2, 99], "i2", {"missing_value": 99.0, "scale_factor": "0.5"}, [1, np.nan]),
        (
            [-56, -1, -2],
            "i1",
            {"_Unsigned": "true", "missing_value": np.int16(255), "valid_max": np.int8(-6)},
            [200, np.nan, np.nan],
        ),
        ([4, 253], "u1", {"scale_factor": 0.5, "flag_values": np.uint8([253, 254])}, [2, np.nan]),
        ([253, 254], "u1", {"flag_values": "253 254"}, [np.nan, np.nan]),
        ([1, 2], "u1", {"flag_values": np.uint8([1, 2, 3])}, [1, 2]),
        ([0, 9], "u1", {"flag_values": "0 1 9", "flag_meanings": "low high cloud"}, [0, np.nan]),
        ([100, -9999], "i2", {"scale_factor": 0.01}, [1, np.nan]),
        ([-20000, -9999], "i2", {"scale_factor": 0.01}, [-200, -99.99]),
        ([1000, 2000], "f4", {"scale_factor": 0.01, "valid_range": [0.0, 100]}, [10, 20]),
    ],
)
def test_declared_values_that_are_none(tmp_path, values, kind, attrs, expected):
    array = gf.read(write_raw(tmp_path / "a.nc", values, kind, **attrs))
    np.testing.assert_allclose(array[0, 0], expected, rtol=1e-6)


def test_a_dataset_that_was_opened_without_unpacking(tmp_path):
    path = write_raw(tmp_path / "a.nc", [2, 99], "i2", missing_value=np.int16(99), scale_factor=0.5)
    raw = xr.load_dataset(path, decode_cf=False)
    xr.testing.assert_equal(gf.read(raw), gf.read(path))
    assert "scale_factor" in raw["v"].attrs


@pytest.mark.parametrize(
    ("time", "date"),
    [
        ({"units": "months since 1960-01-01", "calendar": "360"}, "1960-02-15"),
        ({"units": "years since 2000-1-1 00:00:00"}, "2001-07-01"),
        ({"units": "days since 2020-02-27", "calendar": "noleap"}, "2020-02-28"),
        ({"units": "Days since 2020-03-29", "calendar": "360_day"}, "2020-03-30"),
    ],
)
def test_time_axes(tmp_path, time, date):
    assert (
        str(gf.read(write_raw(tmp_path / "a.nc", [1], "f4", time))["time"].values[0])[:10] == date
    )


def test_a_sound_file_is_never_called_damaged(tmp_path):
    with pytest.raises(gf.InputError, match=r"fortnights since.*Correct its units") as refusal:
        gf.read(write_raw(tmp_path / "a.nc", [1], "f4", {"units": "fortnights since 2020-01-01"}))
    assert "again" not in str(refusal.value)


def test_one_value_that_is_left_out_is_told_in_the_singular(grid, caplog):
    flags = (grid == 5).astype("i1").assign_attrs(flag_masks=[1], flag_meanings="cloud")
    lon, lat = np.meshgrid([1.0, 1.1], [46.0, 45.9])
    lon[0, 0] = np.nan
    swath = xr.DataArray(
        np.ones((1, 2, 2)),
        {"time": grid["time"][:1], "lon": (("row", "col"), lon), "lat": (("row", "col"), lat)},
        ("time", "row", "col"),
    )
    with caplog.at_level(logging.INFO, "gpufusion"):
        gf.read(xr.Dataset({"chl": grid, "flags": flags}), "chl", drop_flags="cloud")
        gf.read(swath)
    assert "1 value is flagged cloud in flags, and counts as missing" in caplog.text
    assert "1 value has no position, and counts as missing" in caplog.text


def test_real_grids(real_data):
    alboran, oahu = (gf.read(next((real_data / name).glob("*.nc"))) for name in ("alboran", "oahu"))
    assert (alboran.dims, len(alboran)) == (("time", "lat", "lon"), 10)
    assert 10 < alboran.min() < alboran.max() < 30
    assert oahu.shape == (300, 17, 21)


def test_a_failed_write_leaves_the_earlier_output_and_nothing_else(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_output(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("out.txt", "earlier")
    ]


def test_a_failure_inside_the_netcdf_library_is_a_write_error(tmp_path):
    with (
        pytest.raises(WriteError, match=r"out\.nc: could not be written \(NetCDF: "),
        atomic_output(tmp_path / "out.nc", overwrite=False) as temporary,
    ):
        file = netCDF4.Dataset(temporary, "w")
        file.close()
        file.sync()
    assert not list(tmp_path.iterdir())


def test_another_runtime_error_is_no_write_error_whatever_it_says(tmp_path):
    with (
        pytest.raises(RuntimeError, match="of a NetCDF file"),
        atomic_output(tmp_path / "out.nc", overwrite=False),
    ):
        raise RuntimeError("a fault in the maps of a NetCDF file")
