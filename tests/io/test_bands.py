"""Spectra from names, columns and dimensions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpufusion as gf

NAMES = {
    "Rw*": ("Rw{}", "Rw{}_uncertainty_relative", "Rw{}_uncertainty_relative_unbiased", "RwDayNum"),
    "Rrs_*": ("Rrs_{}", "Rrs_unc_{}", "Rrs_{}_sd", "Rrs_{}_whatever"),
    "Rw*_rep": ("Rw{}_rep", "RwDayNum_rep", "Rw{}_unc_rep"),
    "rrs*": ("RRS{}", "RRS{}_uncertainty", "RRS{}_count"),
}


def cube(bands=(412.5, 443.0, 1020.0), seed=0):
    rng = np.random.default_rng(seed)
    coords = {
        "time": pd.date_range("2020-01-01", periods=3).as_unit("ns"),
        "wavelength": list(bands),
        "lat": [45.0, 45.1],
        "lon": [10.0, 10.1, 10.2, 10.3],
    }
    values = rng.normal(size=(3, len(bands), 2, 4)).round(6)
    values[rng.random(values.shape) < 0.2] = np.nan
    return xr.DataArray(values, coords, tuple(coords), "Rw")


def by_name(array, templates):
    """The first template holds the values. Companions come first, and bands in reverse."""
    return xr.Dataset(
        {
            template.format(f"{band:g}".replace(".", "_")): array.sel(wavelength=band, drop=True)
            + 7 * k
            for k, template in reversed(list(enumerate(templates)))
            for band in array["wavelength"].values[::-1]
        }
    )


def assert_same(actual, expected):
    if "location" in actual.dims:
        expected = expected.sel(lon=actual["lon"], lat=actual["lat"])
    assert actual.dims == expected.dims
    assert_array_equal(actual["wavelength"], expected["wavelength"])
    assert_allclose(actual, expected)


@given(
    bands=st.sets(st.integers(700, 4400), min_size=2, max_size=6),
    pattern=st.sampled_from(list(NAMES)),
    form=st.sampled_from(["variables", "columns", "dimension", "rows"]),
    seed=st.integers(0, 99),
)
def test_every_layout_gives_the_same_spectra(bands, pattern, form, seed):
    array = cube(np.array(sorted(bands)) / 2, seed)
    named = form in ("variables", "columns")
    source = (
        by_name(array, NAMES[pattern]) if named else array[:, ::-1].transpose("lon", ..., "time")
    )
    if form in ("columns", "rows"):
        source = source.to_dataframe().reset_index().sample(frac=1, random_state=seed)
    assert_same(gf.read(source, pattern if named else None), array)


def test_a_folder_may_hold_a_file_for_each_band_and_date(tmp_path):
    array = cube()
    for name, band in by_name(array, ["Rrs_{}"]).items():
        for k in range(3):
            band.isel(time=[k]).to_netcdf(tmp_path / f"{name}-{k}.nc")
    (tmp_path / "Rrs_443-1.nc").unlink()
    array[1, 1] = np.nan
    assert_same(gf.read(tmp_path, "Rrs_*"), array)
    assert_same(gf.read(tmp_path, "Rrs_*", wavelength_span="420:"), array[:, 1:])


def test_spans_lists_units_and_single_bands():
    array = cube()
    named, rows = by_name(array, ["Rw{}"]), array.to_dataframe().reset_index()
    for source, variable in (
        (array, None),
        (rows, None),
        (named, "Rw*"),
        (named.to_dataframe(), "Rw*"),
    ):
        assert_same(gf.read(source, variable, wavelength_span=(400, 700)), array[:, :2])
        assert "wavelength" not in gf.read(source, variable, wavelength_span="440:450").dims
        with pytest.raises(gf.InputError, match=r"no band lies from 500 to 600 nm.*412.5, 443"):
            gf.read(source, variable, wavelength_span="500:600")
    assert_same(gf.read(named, "Rw443,Rw1020"), array[:, 1:])
    assert_same(gf.read(array.assign_coords(wavelength=np.float32([0.4125, 0.443, 1.02]))), array)
    for source in (array, rows):
        assert "wavelength" not in gf.read(source, where={"wavelength": 443}).dims


def test_preparation_keeps_the_bands():
    array = cube()
    for step in (gf.time_means, lambda a: gf.coarsen(a, 2), lambda a: gf.trim_shore(a, 0)):
        assert_allclose(step(array)[:, 1], step(array[:, 1]))
    mask = xr.DataArray([[1, 1, 0, 1]] * 2, {"lat": array["lat"], "lon": array["lon"]})
    assert_allclose(gf.read(array, lake_mask=mask), array.where(mask > 0))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (by_name(cube(), ["Rw{}"]), {"variable": "chl*"}, "matches no band"),
        (by_name(cube(), ["Rw{}_unc"]), {"variable": "Rw*"}, "matches no band"),
        (by_name(cube(), ["a_rrs{}", "b_rrs{}"]), {"variable": "*rrs*"}, "several kinds"),
        (by_name(cube(), ["Rw{}"]), {}, "pattern such as"),
        (cube()[:, 0], {"wavelength_span": "400:700"}, "has no bands"),
        (cube(), {"wavelength_span": "700:400"}, "LOW:HIGH"),
        (cube((443, 443, 500)), {}, "repeated"),
        (cube((443, np.nan, 500)).to_dataframe().reset_index(), {}, "have no wavelength"),
    ],
)
def test_unclear_bands_are_refused(source, options, message):
    with pytest.raises(gf.InputError, match=message):
        gf.read(source, **options)


def test_a_name_with_brackets_is_no_pattern():
    rows = cube()[:, 0].rename("chl [mg, m3]").to_dataframe().reset_index()
    assert gf.read(rows, "chl [mg, m3]").dims == ("time", "location")


def test_real_seabass_bands(real_data):
    path = real_data / "formats" / "SeaWiFS_rrs_seabass.csv"
    spectra = gf.read(path, "insitu_rrs*", period="2002-06")
    assert spectra["wavelength"].values.tolist() == [412, 443, 490, 510, 555, 670]
    assert spectra.sel(time="2002-06-20", location="at 12.5083 45.3139")[3] == 0.00588965
