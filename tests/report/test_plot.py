import numpy as np
import pytest

import gpufusion as gf
from gpufusion.report.fits import standardised_residuals
from tests.helpers import network, quick_fit


def test_a_map_has_its_true_aspect_and_units(lake):
    axes = gf.plot.image(lake.truth[0], lake.response, log=True).axes[0]
    assert axes.get_aspect() == pytest.approx(
        1 / np.cos(np.radians(float(lake.truth["lat"].mean())))
    )
    assert lake.truth.attrs["units"] in axes.child_axes[0].get_ylabel()
    assert len(axes.collections[-1].get_offsets()) == lake.response.sizes["location"]
    with pytest.raises(gf.InputError, match="Select one date"):
        gf.plot.image(lake.truth)


@pytest.mark.slow
def test_before_and_after_share_a_scale(lake):
    filled, date = gf.MMFPCA(n_basis=9).fit(lake.covariate).fill(), lake.covariate["time"].values[4]
    before, after, _ = (
        axes.collections[1] for axes in gf.plot.before_after(lake.covariate, filled, date).axes
    )
    assert before.get_clim() == after.get_clim()
    np.testing.assert_array_equal(before.get_array().filled(np.nan), lake.covariate[4])
    with pytest.raises(gf.InputError, match="no image on"):
        gf.plot.before_after(lake.covariate, filled, "1999-01-01")


def test_residuals_and_series_show_the_fits_own_predictions():
    response, covariate = map(gf.read, network())
    fit = quick_fit(gf.NSD(transform="log", n_basis=5), response, covariate)
    maps = fit.predict()
    expected = (np.log(response / maps["estimate"]) / maps["log_sd"]).sortby("lon")
    np.testing.assert_allclose(standardised_residuals(fit, None)[0], expected, atol=1e-6)
    line, points = gf.plot.series(maps.isel(location=1), response.isel(location=1)).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), maps["estimate"][:, 1])
    np.testing.assert_array_equal(points.get_ydata(), response[:, 1])
    assert len(gf.plot.traces(fit).axes[0].lines) == 4
