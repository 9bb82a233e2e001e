import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.io.atomic import atomic_output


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
    with pytest.raises(gf.InputError, match=r"c\.nc: its grid"):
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
