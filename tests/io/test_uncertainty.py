"""A product's own uncertainty, and the lake's cells, as they come with the values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.gapfill.series import ImageSeries


def product(**more):
    coords = {"time": pd.date_range("2020", periods=3), "lat": [45.0, 45.1], "lon": [8.0, 8.1, 8.2]}
    values = xr.DataArray(np.arange(1.0, 19).reshape(3, 2, 3), coords)
    return values, xr.Dataset({name: values.copy(data=v * values) for name, v in more.items()})


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(
    ("names", "variable", "options", "power"),
    [
        (("chla_mean", "chla_uncertainty"), "chla_mean", {}, 2),
        (("lake_surface_water_temperature", "lswt_uncertainty"), None, {}, 1),
        (("Rw560", "Rw560_uncertainty_relative"), "Rw560", {}, 2),
        (("sst", "spread"), "sst", {"uncertainty": "spread"}, 1),
        (("sst", "sst_uncertainty"), "sst", {"uncertainty": "none"}, None),
        (("sst", "ice_uncertainty"), "sst", {}, None),
    ],
)
def test_a_stated_uncertainty_is_read(tmp_path, as_table, names, variable, options, power):
    """Percentages are of the value, so here they give its square."""
    values, dataset = product(**dict(zip(names, (1.0, -2.0), strict=True)))
    path = tmp_path / ("product.csv" if as_table else "product.nc")
    dataset.to_dataframe().to_csv(path) if as_table else dataset.to_netcdf(path)
    array = gf.read(path, variable, **{"uncertainty": "auto"} | options)
    assert sorted(array.values.ravel()) == sorted(values.values.ravel())
    assert "uncertainty" not in gf.read(path, variable).coords
    if power is None:
        assert "uncertainty" not in array.coords
        return
    expected = 2 * array.values**power / 100 ** (power - 1)
    np.testing.assert_allclose(array["uncertainty"], expected, rtol=1e-6)
    np.testing.assert_allclose(gf.read(array[::-1])["uncertainty"].sortby("time"), expected, 1e-6)
    np.testing.assert_allclose(gf.time_means(array)["uncertainty"][0], expected.mean(0), 1e-6)


def test_spectra_take_the_uncertainty_of_a_band_that_has_values(real_data):
    spectra = gf.read(real_data / "formats/lakes_cci_maggiore.csv", "Rw*", uncertainty="auto")
    assert spectra["uncertainty"].count() > 0.5 * spectra.notnull().any("wavelength").sum()


def half_seen():
    """A lake of 8 x 10 cells in a grid of 12 x 14, one image of its west, and its mask."""
    coords = {"lat": 45 + 0.01 * np.arange(12), "lon": 8 + 0.01 * np.arange(14)}
    mask = xr.DataArray(np.pad(np.ones((8, 10), int), 2), coords)
    image = (mask * np.sin(300 * mask["lon"]) + mask["lat"]).where(
        (mask > 0) & (mask["lon"] < 8.075)
    )
    return image.rename("chla").expand_dims(time=pd.to_datetime(["2020-06-01"])), mask


@pytest.mark.parametrize("as_table", [False, True])
def test_the_masks_water_is_kept_in_grids_and_tables(as_table):
    image, mask = half_seen()
    source = gf.read(image.to_dataframe().reset_index() if as_table else image, lake_mask=mask)
    assert len(ImageSeries.read(source, "none").xy) == 80


def test_a_saved_array_keeps_its_water_and_its_uncertainty(tmp_path):
    image, mask = half_seen()
    product = xr.Dataset({"chla": image, "chla_uncertainty": image - 44})
    source = gf.read(product, lake_mask=mask, uncertainty="auto")
    source.to_netcdf(tmp_path / "saved.nc")
    first, second = (ImageSeries.read(given, "none") for given in (source, tmp_path / "saved.nc"))
    assert len(second.xy) == len(ImageSeries.read(gf.read(tmp_path / "saved.nc"), "none").xy) == 80
    assert np.ptp(first.stated) > 1
    np.testing.assert_array_equal(first.stated, second.stated)
    with pytest.raises(gf.InputError, match="nope"):
        gf.read(source, uncertainty="nope")


def test_trimming_goes_by_the_masks_shore_and_not_the_clouds():
    image, mask = half_seen()
    trimmed = gf.trim_shore(gf.read(image, lake_mask=mask))
    assert (trimmed.count(), len(ImageSeries.read(trimmed, "none").xy)) == (6 * 5, 6 * 8)


def test_clouds_in_one_image_are_no_shore():
    image = half_seen()[0].fillna(1.0)
    image[0, 5, 3:] = np.nan
    with pytest.warns(gf.DataWarning, match="and 11 places"):
        assert ImageSeries.read(image, "none").detours is None


def test_wild_values_are_named():
    image = half_seen()[0].fillna(45.0)
    image[0, 3, 3] = 1e20
    with pytest.raises(gf.InputError, match=r"holds the value 1e\+20"):
        gf.SSFPCA().fit(image)
    image[0, 3, 3] = 9999
    with pytest.warns(gf.DataWarning, match="holds the value 9999"):
        ImageSeries.read(image, "none")
