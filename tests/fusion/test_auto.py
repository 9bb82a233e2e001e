"""What the ``auto`` preset promises."""

import numpy as np
import pytest
import xarray as xr

import gpufusion as gf
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.io import storage
from tests.helpers import quick_fit

SHORT = {"chains": 2, "warmup": 60, "draws": 150}


@pytest.mark.slow
def test_units_do_not_matter(lake):
    response, covariate = np.log(lake.response), np.log(lake.covariate)
    plain = quick_fit(gf.NSD(), response, covariate, warmup=200, draws=500).predict()
    other = quick_fit(
        gf.NSD(), 1e-4 * response + 0.02, 290 - 300 * covariate, warmup=200, draws=500, seed=1
    ).predict()
    z = ((other["estimate"] - 0.02) / 1e-4 - plain["estimate"]) / plain["sd"]
    # Two sets of a thousand draws differ by about 0.045 of the curve's own, smaller, sd.
    assert float(np.sqrt((z**2).mean())) < 0.05
    assert float((other["sd"] / 1e-4 / plain["sd"]).mean()) == pytest.approx(1.0, abs=0.02)


@pytest.mark.slow
def test_intervals_cover_between_knots_and_across_a_six_month_gap():
    inside = {"between knots": [], "gap": []}
    for seed in range(3):
        lake = gf.simulate("reflectance", seed=seed)
        response, time = lake.response, lake.response["time"]
        gap = (time >= time[12 + 3 * seed]) & (time < time[18 + 3 * seed])
        hidden = (
            response[0]
            .drop_vars("time")
            .copy(data=np.random.default_rng(seed).random(response.shape[1:]) < 0.2)
        )
        fit = quick_fit(
            gf.NSD(knots=25), response.where(~gap & ~hidden), lake.covariate.where(~gap), **SHORT
        )
        maps = fit.predict(time)
        covered = ((maps["lower"] <= response) & (response <= maps["upper"])).where(
            response.notnull()
        )
        inside["between knots"].append(float(covered.where(hidden & ~gap).mean()))
        inside["gap"].append(float(covered.where(gap).mean()))
    for shares in inside.values():
        assert 0.92 <= np.mean(shares) <= 0.98


@pytest.mark.filterwarnings("ignore::gpufusion.ConvergenceWarning")
@pytest.mark.parametrize("scheme", ["spatial", "temporal"])
@pytest.mark.slow
def test_a_covariate_of_pure_noise_does_no_harm_and_is_reported(scheme):
    lake = gf.simulate("lake", seed=1)
    noise = 0 * lake.covariate + np.random.default_rng(0).normal(size=lake.covariate.shape)
    with pytest.warns(gf.DataWarning, match="5 of 5 folds.*no clear relation"):
        table = gf.cross_validate(
            gf.NSD(transform="log"), lake.response, noise, scheme=scheme, **SHORT
        )
    rmspe = table.set_index("method")["rmspe"]
    assert rmspe["nsd"] <= 1.05 * rmspe[["inverse distance", "time interpolation"]].min()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::gpufusion.DataWarning")
def test_a_useful_covariate_is_not_reported_and_knots_lie_in_the_lake():
    lake = gf.simulate("reflectance")
    fit = quick_fit(gf.NSD(knots=20, decay=20), lake.response, lake.covariate)
    lon, lat = Roles.of(storage.from_dataset(fit._stored)).fields["intercept"].basis.knots.T
    lon, lat = xr.DataArray(lon), xr.DataArray(lat)
    assert len(lon) == 20
    assert lake.truth.sel(lon=lon, lat=lat).notnull().all()


@pytest.mark.slow
def test_the_range_and_basis_size_follow_the_data():
    def range_km(design, seed):
        one = gf.simulate(design, seed=seed)
        fit = quick_fit(gf.NSD(knots=9), one.response, one.truth + one.covariate)
        return fit.settings["range_km"]

    # One lake's ratio lies anywhere from 1.4 to 7.
    assert (
        np.median([range_km("thesis-1", seed) / range_km("thesis-7", seed) for seed in range(3)])
        > 3
    )

    lake, sizes = gf.simulate("lake"), []
    days = (lake.response["time"] - lake.response["time"][0]).dt.days
    for period in (900, 130):
        drift = np.sin(2 * np.pi * days / period + 40 * lake.response["lon"])
        sizes.append(
            quick_fit(gf.NSD(), np.log(lake.response) + 2 * drift, lake.covariate).settings[
                "n_basis"
            ]
        )
    assert sizes[1] > 1.5 * sizes[0]
