"""A fill's noise-free values: its joint draws, p_above and summaries."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gpufusion as gf
from tests.fusion.test_draws import assert_drawn_from
from tests.gapfill.test_dense import state_covariance
from tests.helpers import hairpin_lake

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")


@pytest.mark.parametrize("kind", [gf.SSFPCA, gf.MMFPCA])
def test_published_draws_have_the_dense_covariance(kind):
    images = hairpin_lake()[1].drop_isel(time=3)
    images[4, :, :6] = np.nan
    fit = kind(preset="published", n_basis=4, n_components=2).fit(images)
    series, fitted, pixels = fit._series, fit._fitted, np.array([0, 30])
    p, steps, (_, scale) = fitted.parameters, fitted["steps"], fitted.details["units"]
    size, dates = fitted.basis.size, len(steps)
    prior = block_diag(*[p.patterns * p.variances @ p.patterns.T] * dates)
    if p.dynamics:
        pick = np.kron(np.eye(steps[-1] + 1)[steps], np.eye(size))
        prior += pick @ state_covariance(p.dynamics, steps[-1] + 1) @ pick.T
    design = np.kron(np.eye(dates), fitted.basis.evaluate(series.points, np.eye(size)))
    whole, seen = design @ prior @ design.T, np.isfinite(series.values.T.ravel())
    system = whole[np.ix_(seen, seen)] + p.noise * np.eye(seen.sum())
    covariance = scale**2 * (whole - whole[:, seen] @ np.linalg.solve(system, whole[seen]))
    wanted = (len(series.xy) * np.arange(dates)[:, None] + pixels).ravel()

    maps = fit.fill(realisations=2000)
    xr.testing.assert_allclose(
        maps[list(fit.fill())].drop_vars("draw", errors="ignore"), fit.fill(), rtol=1e-4
    )
    draws = maps["realisation"].values.reshape(2000, dates, -1)[:, :, series.cell[pixels]]
    mean = fit._moments[0][pixels].T.ravel()
    assert_drawn_from(draws, mean, covariance[np.ix_(wanted, wanted)], 2000)


@pytest.mark.slow
@pytest.mark.parametrize("spectral", [False, True])
def test_a_saved_fill_answers_as_the_fit_did(spectral, tmp_path):
    images = hairpin_lake()[1]
    images[5, :, 1:] = np.nan
    if spectral:
        bands = xr.DataArray([1.0, 0.7, 0.4], {"wavelength": [440, 560, 670]})
        images = images * bands + np.random.default_rng(0).normal(0, 0.01, (*images.shape, 3))
    fit = gf.SSFPCA(transform="log", min_coverage=0.2).fit(images)
    fit.save(tmp_path / "fill.nc")
    loaded, maps = gf.load(tmp_path / "fill.nc"), fit.fill(threshold=1.5, realisations=400)
    xr.testing.assert_allclose(maps["upper"], fit.fill()["upper"], rtol=1e-5)
    xr.testing.assert_allclose(loaded.fill(threshold=1.5, realisations=2), maps.isel(draw=[0, 1]))
    assert float(abs((maps["realisation"] > 1.5).mean("draw") - maps["p_above"]).max()) < 0.1
    table = fit.summarise()
    pd.testing.assert_frame_equal(loaded.summarise(), table)
    means = maps["realisation"].mean(["draw", "lat", "lon"])
    assert_allclose(table.query("statistic == 'mean'")["estimate"], means.values.ravel(), rtol=0.04)
    with pytest.raises(gf.InputError, match="input"):
        loaded.save_predictions(tmp_path / "fill.nc", overwrite=True)


@pytest.mark.slow
def test_monthly_means_of_a_fill_cover_the_noise_free_images(lake):
    truth = lake.truth.sel(time=slice(*lake.covariate["time"].values[[0, -1]]))
    noise = np.exp(np.random.default_rng(0).normal(0, 0.1, lake.covariate.shape))
    fit = gf.SSFPCA(transform="log").fit((truth * (0 * lake.covariate + noise)).rename("chla"))
    means = fit.summarise("month").query("statistic == 'mean'")[:6]
    true = truth.mean(["lat", "lon"]).resample(time="MS").mean()[:6].values
    assert ((means["lower"] < true) & (true < means["upper"])).sum() >= 5
    assert np.log(means["upper"] / means["lower"]).mean() < 0.25
