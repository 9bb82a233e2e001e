import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpufusion as gf
from gpufusion.prepare.spectra import Normal
from gpufusion.prepare.wavelengths import resolve_wavelengths

AREA = gf.NSD(transform="area", covariate_transform="area")


def tents(bands, heights, floor):
    """Triangles from 400 to 600 nm on a floor, whose area is 100 times their height."""
    shape = np.maximum(1 - np.abs(np.array(bands) - 500) / 100, 0.0)
    values = floor + np.outer(heights, shape)
    coords = {"time": pd.date_range("2020-01-01", periods=len(heights)), "wavelength": bands}
    array = xr.DataArray(values, coords, tuple(coords), "Rw").expand_dims(location=["A"], axis=2)
    return array.assign_coords(lon=("location", [10.0]), lat=("location", [45.0])).copy()


def test_the_area_is_above_the_minimum_and_over_the_shared_span():
    heights = np.linspace(1, 2, 30)
    response = tents([400, 450, 500, 600], heights, -3.0)
    covariate = tents([400, 500, 600, 700], heights, 0.1)
    covariate[:, 3] = 50.0
    problem = AREA._align(response, covariate)
    assert_allclose(problem.response[0], response[..., 0] / (100 * heights[:, None]))
    assert_allclose(problem.covariate[0], covariate[..., 0] / (100 * heights[:, None]))
    assert problem.response_attrs["units"] == "nm-1"


def test_flat_and_sparse_spectra_are_counted_and_a_missing_peak_does_not_shrink_the_area():
    heights = np.linspace(1, 2, 200)
    response = tents([400, 450, 500, 550, 600], heights, 0.2)
    response[0], response[1, 2], response[2, 1:] = 0.7, np.nan, np.nan
    response[3] = 0.2 + 1e-6 * response[3]
    with pytest.warns(gf.DataWarning, match="leaves out 3 spectra: 2 are flat and 1 have fewer"):
        problem = AREA._align(response, tents([400, 500, 600], heights, 0.0))
    assert problem.response.shape[1] == 197
    assert_allclose(problem.response[0, 0, 1], response[1, 1, 0] / (100 * heights[1]), rtol=0.01)


def test_the_area_needs_spectra_with_a_shape():
    plain = tents([400, 500], [1, 2, 3], 0.0)[:, 1]
    with pytest.raises(gf.InputError, match="needs spectra"):
        AREA._align(plain, plain)
    flat = tents([400, 600], [1, 2, 3], np.arange(3.0)[:, None])
    with pytest.raises(gf.InputError, match="no spectrum has an area"):
        AREA._align(flat, flat)


def test_em_finds_the_covariance_of_nearly_collinear_bands_with_gaps():
    rng = np.random.default_rng(0)
    whole = 5 + rng.normal(size=(8000, 1)) * np.arange(9, 0, -1) + 0.3 * rng.normal(size=(8000, 9))
    normal = Normal.fit(
        np.where(rng.random(whole.shape) < 0.2, np.nan, whole), 0.1 * np.eye(9) + 0.01
    )
    assert_allclose(
        np.linalg.eigvalsh(normal.covariance), np.linalg.eigvalsh(np.cov(whole.T)), rtol=0.05
    )
    assert_allclose(normal.mean, whole.mean(axis=0), atol=0.02)


def test_wavelength_lists_and_steps():
    span = (400.0, 700.0)
    assert resolve_wavelengths("560, 443,443", span).tolist() == [443, 560]
    assert resolve_wavelengths("400:400.3:0.1", span).tolist() == [400, 400.1, 400.2, 400.3]
    assert resolve_wavelengths(np.int64(700), span).tolist() == [700]
    for wanted in ("400:700", "400:700:0", "700:400:1", "red", [], "nan"):
        with pytest.raises(gf.InputError, match="START:STOP:STEP"):
            resolve_wavelengths(wanted, span)
