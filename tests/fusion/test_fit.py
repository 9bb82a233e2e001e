"""The interface that every model shares."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from tests.helpers import PUBLISHED, network, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")

MODELS = {
    "nsd": gf.NSD(),
    "nsd sampled": gf.NSD(engine="gibbs"),
    "nsd published": PUBLISHED,
    "downscaler": gf.Downscaler(),
    "downscaler published": gf.Downscaler(preset="published"),
    "frk": gf.FRK(),
    "frk published": gf.FRK(preset="published"),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def assert_complete(maps):
    assert all(np.isfinite(values).all() for values in maps.values())
    assert ((maps["lower"] < maps["estimate"]) & (maps["estimate"] < maps["upper"])).all()


@pytest.mark.slow
@every_model
def test_a_saved_fit_is_the_contracted_file_and_predicts_the_same(model, lake, tmp_path):
    model = dataclasses.replace(model, transform="log")
    fit = quick_fit(model, lake.response, lake.covariate, seed=4)
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        root = tree.to_dataset().load()
        posterior = tree["posterior"].to_dataset(inherit=False).load()
    assert list(root) == ["estimate", "log_sd", "lower", "upper"]
    assert root["estimate"].dims == ("time", "lat", "lon")
    assert root["estimate"].attrs["units"] == "mg m-3"
    assert (root["estimate"].notnull() == lake.covariate.notnull().any("time")).all()
    # Only the default's noise has tails of its own, whose quantiles `test_predictive` checks.
    normal = fit.settings["model"] != "nsd" or fit.settings["preset"] == "published"
    np.testing.assert_allclose(
        np.log(root["upper"] / root["estimate"]),
        1.96 * root["log_sd"],
        rtol=1e-4 if normal else 0.03,
    )
    assert (root.attrs["format_version"], root.attrs["seed"], root.attrs["backend"]) == (
        6,
        4,
        "numpy",
    )
    assert json.loads(root.attrs["settings"]) == fit.settings
    assert posterior["monitored"].dims == ("chain", "draw", "point")

    loaded = gf.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.predict(backend="numpy"), root, rtol=1e-12)
    xr.testing.assert_allclose(
        loaded.predict("1MS", backend="numpy"), fit.predict("1MS"), rtol=1e-12
    )
    xr.testing.assert_equal(loaded.posterior, fit.posterior)
    pd.testing.assert_frame_equal(loaded.diagnostics, fit.diagnostics)
    loaded.save(tmp_path / "again.nc")
    assert gf.load(tmp_path / "again.nc").settings == fit.settings


@pytest.mark.slow
@every_model
def test_a_prediction_does_not_depend_on_what_else_is_asked_for(model, lake):
    fit = quick_fit(model, lake.response, lake.covariate)
    maps = fit.predict("1D").isel(time=[5, 77, 78])
    water = maps["estimate"][0].to_dataframe().dropna().reset_index()[["lon", "lat"]].iloc[::-7]
    points = fit.predict(maps["time"], points=water)
    expected = maps.sel(lon=points["lon"], lat=points["lat"])
    for name in points:
        np.testing.assert_allclose(points[name], expected[name], rtol=1e-8)


@pytest.mark.slow
@every_model
def test_the_seed_fixes_the_result_whatever_the_row_order(model):
    response, covariate = network()
    first = quick_fit(model, response, covariate, seed=1)
    shuffled = quick_fit(
        model, *(t.sample(frac=1, random_state=0) for t in (response, covariate)), seed=1
    )
    xr.testing.assert_identical(first.predict(), shuffled.predict())
    assert not first.posterior.equals(quick_fit(model, response, covariate, seed=2).posterior)


def test_the_direction_of_a_grids_axes_does_not_matter(lake):
    flipped = lake.covariate[::-1, ::-1].transpose("lon", "time", "lat")
    first, second = (
        quick_fit(PUBLISHED, lake.response, x).predict() for x in (lake.covariate, flipped)
    )
    xr.testing.assert_equal(first, second.sortby("lat"))


@pytest.mark.slow
@every_model
def test_duplicate_sites_and_a_pixel_with_no_data_simply_work(model):
    response, covariate = network()
    twins = [t[t["station"] == "S1"].assign(station="twin") for t in (response, covariate)]
    blank = covariate[covariate["station"] == "S2"].assign(station="blank", lon=10.1, index=np.nan)
    covariate.loc[covariate["station"] == "S3", "index"] = np.nan
    fit = quick_fit(model, pd.concat([response, twins[0]]), pd.concat([covariate, twins[1], blank]))
    maps = fit.predict()
    assert_complete(maps)
    assert set(maps["location"].values) == {"S1", "S2", "S3", "S4", "S5", "twin", "blank"}
    np.testing.assert_allclose(maps["upper"].sel(location="twin"), maps["upper"].sel(location="S1"))
    at_station = fit.predict(points=response[["station", "lon", "lat"]].tail(1))
    xr.testing.assert_allclose(at_station, maps.sel(location=["S5"]))


@every_model
@pytest.mark.parametrize(("stations", "dates"), [(1, 12), (6, 1), (2, 2)])
def test_the_smallest_data_sets_work(model, stations, dates):
    assert_complete(quick_fit(model, *network(stations, dates)).predict())


@pytest.mark.parametrize(
    ("preset", "engine"), [("auto", "exact"), ("auto", "gibbs"), ("published", "auto")]
)
@pytest.mark.parametrize(
    "settings",
    [
        {"basis": "fourier", "correlation": "matern52", "range_km": 200, "slope_range_km": 5},
        {"basis": "fourier", "n_basis": 1, "knots": 3, "correlation": "matern32"},
        {"n_basis": 30, "knots": 16, "decay": 1e-3, "slope_decay": 1e4, "prior_rate": 0.5},
    ],
)
def test_every_setting_works_under_both_presets(preset, engine, settings):
    fit = quick_fit(gf.NSD(preset=preset, engine=engine, **settings), *network(8))
    assert_complete(fit.predict())
    assert {k: fit.settings[k] for k in settings if k != "knots"} == pytest.approx(
        {k: v for k, v in settings.items() if k != "knots"}
    )


def test_tables_and_grids_pair_in_any_way(lake):
    table = lake.covariate.to_dataframe().dropna().reset_index()
    grid = lake.truth[::9, ::2, ::2]
    for response, covariate, space in (
        (lake.response, table, ("location",)),
        (grid, table, ("location",)),
        (grid, lake.covariate, ("lat", "lon")),
    ):
        estimate = quick_fit(PUBLISHED, response, covariate).predict("1MS")["estimate"]
        assert estimate.dims == ("time", *space)
        assert (estimate.count(space) == 425).all()


def test_dates_beyond_the_data_widen_the_fit_but_not_a_prediction():
    with pytest.warns(gf.DataWarning, match="1 prediction date.* beyond the data"):
        fit = quick_fit(PUBLISHED, *network(), at=["2020-03-01", "2020-10-01"])
    assert fit.predict().sizes["time"] == 2
    assert_complete(fit.predict("2020-09-15"))
    with pytest.raises(
        gf.InputError, match="2020-10-02, lies outside the fitted range, 2020-01-01 to 2020-10-01"
    ):
        fit.predict("2020-10-02")


def test_unusable_points_are_refused():
    fit = quick_fit(PUBLISHED, *network())
    cases = {
        "1 point.* from any covariate pixel": {"lon": [10.1, 12.0], "lat": [45.1, 45.1]},
        "swapped": {"lon": [45.1], "lat": [10.1]},
        "needs both coordinates": {"lon": [10.1, None], "lat": [45.1, 45.1]},
        "the fit uses lon and lat": {"x": [10.1], "y": [45.1]},
        "two positions": {"station": ["a", "a"], "lon": [10.1, 10.2], "lat": [45.1, 45.1]},
    }
    for message, points in cases.items():
        with pytest.raises(gf.InputError, match=message):
            fit.predict(points=points)


def test_a_short_run_warns_and_says_so_in_its_result():
    with pytest.warns(gf.ConvergenceWarning, match="not converged.*ESS.*--draws"):
        fit = PUBLISHED.fit(*network(), warmup=0, draws=10)
    assert not fit.converged
    assert fit.predict().attrs["converged"] == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: gf.NSD(transform="sqrt"),
        lambda: gf.NSD(preset="best"),
        lambda: gf.NSD(n_basis=3),
        lambda: gf.NSD(n_basis=4, basis="fourier"),
        lambda: gf.NSD(knots=0),
        lambda: gf.NSD(knots="many"),
        lambda: gf.NSD(decay=float("nan")),
        lambda: gf.NSD(decay=1, range_km=1),
        lambda: gf.Downscaler(aggregate="often"),
        lambda: gf.Downscaler(aggregate="ME"),
        lambda: gf.FRK(resolutions=4),
        lambda: gf.NSD().fit(*network(), chains=0),
        lambda: gf.NSD().fit(*network(), seed=-1),
        lambda: gf.NSD().fit(*network(), backend="tpu"),
        lambda: gf.NSD(knots=6000).fit(*network()),
        lambda: gf.NSD().fit([1, 2], [3, 4]),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(gf.InputError):
        make()


def test_files_that_are_not_fits_are_refused(tmp_path):
    fit = quick_fit(PUBLISHED, *network())
    maps = fit.predict()
    maps.to_netcdf(tmp_path / "maps.nc")
    maps.assign_attrs(format_version=99).to_netcdf(tmp_path / "newer.nc")
    maps.drop_attrs().to_netcdf(tmp_path / "other.nc")
    (tmp_path / "text.nc").write_text("hello")
    causes = {
        "maps": "no fit",
        "newer": "Upgrade",
        "other": "not a gpufusion",
        "text": "cannot be read",
        "absent": "no such",
    }
    for name, cause in causes.items():
        with pytest.raises(gf.InputError, match=rf"{name}\.nc: .*{cause}"):
            gf.load(tmp_path / f"{name}.nc")
    with pytest.raises(gf.InputError, match="exists"):
        fit.save(tmp_path / "maps.nc")
