"""Several covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpufusion as gf
from benchmarks.untidy import two_sensors
from gpufusion.fusion.sampler.published import PublishedPredictor
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, cloudy_network, network, quick_fit, spectral_network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
PLACE = ["station", "date", "lon", "lat"]


def error(fit, truth):
    return float(np.sqrt(((fit.predict()["estimate"] - truth) ** 2).mean()))


def banded(stations=10, dates=30):
    """Four bands that are nearly all haze. The water is in the difference of the first two."""
    response, covariate = network(stations, dates, step="11D")
    rng, count = np.random.default_rng(5), len(response)
    haze, water = rng.normal(size=(2, count))
    bands = {k: 5 + haze + 0.01 * rng.normal(size=count) for k in ("red", "nir", "blue", "swir")}
    bands["nir"] += 0.1 * water
    return response.assign(chla=response["chla"] + water), covariate[PLACE].assign(**bands)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "gibbs"])
def test_collinear_bands_give_up_their_difference(engine, tmp_path):
    response, bands = banded()
    held = response["date"].isin(response["date"].unique()[::4])
    covariates = gf.read(bands, "red,nir,blue,swir")
    fit = quick_fit(gf.NSD(engine=engine), response[~held], covariates, warmup=100, draws=100)
    rows = response[held].reset_index(drop=True).to_xarray()
    maps = fit.predict().sel(time=rows["date"], location=rows["station"])
    # The samples' noise is 0.1, and the bands' own comes through as 0.115.
    assert float(np.sqrt(((maps["estimate"] - rows["chla"]) ** 2).mean())) < 0.19
    assert float(((maps["lower"] < rows["chla"]) & (rows["chla"] < maps["upper"])).mean()) > 0.88
    by_name = {worth["name"]: worth for worth in fit.settings["covariates"]}
    assert (
        by_name["nir"]["added"] > 0.7 > 0.15 > max(by_name["red"]["added"], by_name["nir"]["alone"])
    )
    # The water differs from station to station and day to day, as noise would.
    slopes = [worth["slopes"]["pixel_noise"] for worth in by_name.values()]
    assert_allclose(slopes, [-10 / 3, 10, -10 / 3, -10 / 3], atol=1.5)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), fit.predict())


@pytest.mark.slow
def test_a_second_sensor_helps_whichever_comes_first_and_noise_does_no_harm():
    response, first, second, truth = two_sensors(np.random.default_rng(0))
    dates = truth["time"].values
    junk = second.copy(data=np.random.default_rng(1).normal(size=second.shape)).rename("junk")
    alone, both, spoilt = (
        gf.NSD().fit(response, given, at=dates) for given in (first, [first, second], [first, junk])
    )
    assert error(both, truth) < 0.9 * error(alone, truth)
    assert error(spoilt, truth) < 1.01 * error(alone, truth)
    assert abs(spoilt.settings["covariates"][1]["added"]) < 0.01
    # With values on land it would also hide the shore.
    junk = junk.reindex_like(first, method="nearest").where(first.notnull().any("time"))
    behind = gf.NSD().fit(response, [junk, first], at=dates)
    assert error(behind, truth) < 1.01 * error(alone, truth)
    assert_allclose(gf.NSD().fit(response, [second, first]).predict()["lon"], second["lon"])


@pytest.mark.slow
def test_a_covariate_given_twice_is_as_good_as_once():
    response, covariate, _, _ = two_sensors(np.random.default_rng(0))
    once, twice = (gf.NSD().fit(response, given) for given in (covariate, [covariate] * 2))
    assert [worth["name"] for worth in twice.settings["covariates"]] == [
        "fine (covariate 1)",
        "fine (covariate 2)",
    ]
    assert all(
        worth["alone"] > 0.05 > 1e-6 > worth["added"] for worth in twice.settings["covariates"]
    )
    ours, theirs = twice.predict(), once.predict()
    assert float(abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).mean()) < 0.15


@pytest.mark.slow
def test_the_command_the_manifest_and_python_agree(tmp_path, capsys):
    response, bands = banded(5, 14)
    other = network(5, 20)[1].rename(columns={"date": "when"})
    for name, table in (("y", response), ("a", bands), ("b", other)):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [tmp_path / f"{name}.csv" for name in "yab"]
    given = [gf.read(files[1], "red,nir"), gf.read(files[2], columns={"date": "when"})]
    expected = gf.NSD(covariate_transform=["none", "log"]).fit(files[0], given).predict()
    per_covariate = {
        "var": ["red,nir", ""],
        "columns": ["", "date=when"],
        "transform": ["none", "log"],
    }
    options = [
        x
        for name, values in per_covariate.items()
        for v in values
        for x in (f"--covariate-{name}", v)
    ]
    assert run("fuse", *files, *options, "-o", tmp_path / "fit.nc") == 0
    assert "Covariate nir: on unsampled dates it cuts the error by" in capsys.readouterr().err
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), expected)

    lines = [f"covariate_{name} = {values}" for name, values in per_covariate.items()]
    lines += ['response = "y.csv"', 'covariate = ["a.csv", "b.csv"]']
    (tmp_path / "lakes.toml").write_text("\n".join(["[lakes.one]", *lines]))
    assert gf.batch(tmp_path / "lakes.toml", tmp_path / "out", workers=0)["status"].item() == "done"
    xr.testing.assert_allclose(gf.load(tmp_path / "out" / "one.nc").predict(), expected)

    assert run("cv", *files, *options, "--folds", 2, "--workers", 0, "-o", tmp_path / "cv.csv") == 0
    command = pd.read_csv(tmp_path / "cv.csv")["command"][0]
    assert command.endswith("--covariate-transform none --covariate-transform log")
    assert run("fuse", *files, *options, "--covariate-var", "red", "-o", tmp_path / "no.nc") == 2
    assert "--covariate-var is given 3 times for 2" in capsys.readouterr().err
    assert run("fuse", *files, *options, "-o", files[2], "--overwrite") == 2

    gf.write_report(tmp_path / "fit.nc", tmp_path / "page.html")
    assert "Beside the others" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("wanted", "names"),
    [
        ("Rrs_*", ["Rrs_412", "Rrs_443"]),
        ("B?", ["B4", "B5"]),
        ("B5,Rrs_*", ["B5", "Rrs_412", "Rrs_443"]),
    ],
)
def test_patterns_and_lists_name_the_covariates(wanted, names):
    response, bands = banded(5, 8)
    bands.columns = [*PLACE, "Rrs_412", "Rrs_443", "B4", "B5"]
    problem = gf.NSD()._align(response, gf.read(bands.assign(Rrs_412_unc=1.0), wanted))
    assert [layer.attrs["name"] for layer in problem.layers] == names
    order = np.argsort(problem.pixel_cell)
    for layer, name in zip(problem.layers, names, strict=True):
        assert_allclose(layer.values[order].ravel(), bands[name])
    with pytest.raises(gf.InputError, match="B6"):
        gf.read(bands, "B4,B6")
    with pytest.raises(gf.InputError, match="Rrs_999"):
        gf.read(bands, "B4,Rrs_999")
    assert_allclose(gf.time_means(gf.read(bands, "B4,B5"))[1], gf.time_means(gf.read(bands, "B5")))


def test_each_place_takes_the_nearest_pixel_of_another_grid_and_none_beyond_it():
    response, first, second, _ = two_sensors(np.random.default_rng(0))
    part = second.isel(lon=slice(2), lat=slice(None, None, -1))
    with pytest.warns(gf.DataWarning, match="no pixel within .* mapped places"):
        problem = gf.NSD()._align(response, [first, part])
    values, (lon, lat) = problem.covariates_at(problem.pixels)[1], problem.pixels.xy.T
    wanted = part.sel(lon=xr.DataArray(lon), lat=xr.DataArray(lat), method="nearest")
    near, far = lon <= float(part["lon"].max()), lon == lon.max()
    assert_allclose(values[near], wanted.dropna("time", how="all").T[near])
    assert np.isnan(values[far]).all()


def test_the_published_model_with_two_predicts_as_a_dense_calculation_does():
    response, first = cloudy_network()
    second = network(7, 11, step="27D")[1]
    second["index"] = np.cos(second["index"])
    fit = quick_fit(PUBLISHED, response, [first, second])
    problem, stored = fit._problem, fit._stored
    predictor = PublishedPredictor(problem, stored, problem.days, gf.backend.get_backend("numpy"))
    place = problem.pixels.take(problem.pixel_site < 0)
    points, basis, rng = predictor.points(place), predictor.basis, np.random.default_rng(0)

    def field(name):
        lost = predictor.fields[name].lost_variance(points) * predictor.mean_variance(name)
        kriged = stored[name].values @ predictor.fields[name].evaluate(points)[:, 0]
        return kriged + np.sqrt(lost) * rng.normal(size=shape)

    shape = (3000, stored.sizes["draw"], basis.size)
    curves = (
        field("intercept") + rng.normal(size=shape) * predictor.mean_variance("coefficient") ** 0.5
    )
    for layer, suffix in zip(problem.layers, ("", "_2"), strict=True):
        values, noise = layer.values[place.pixel[0]], predictor.mean_variance(f"covariate{suffix}")
        design = basis.evaluate(layer.days[seen := np.isfinite(values)])
        covariance = np.linalg.inv(design.T @ design / noise + np.eye(basis.size) / 100)
        d = rng.multivariate_normal(
            covariance @ design.T @ values[seen] / noise, covariance, shape[:2]
        )
        curves += (1 + field(f"slope{suffix}")) * d
    values = curves.reshape(-1, basis.size) @ predictor.design.T
    mean, variance = predictor.moments(place)
    assert_allclose((mean[0] - values.mean(axis=0)) / values.std(axis=0), 0, atol=0.01)
    assert_allclose(
        variance[0], values.var(axis=0) + predictor.mean_variance("response"), rtol=0.02
    )

    draws = fit.posterior["monitored"].mean(["chain", "draw"])
    maps = fit.predict().swap_dims(location="lon").sel(time=draws.point_time, lon=draws.point_lon)
    assert float(abs((maps["estimate"] - draws) / maps["sd"]).max()) < 0.3
    assert "slope_2_precision" in fit.posterior and "slope" in fit.settings["covariates"][1]


@pytest.mark.parametrize(
    ("model", "sources"),
    [(gf.FRK(), network), (gf.Downscaler(), network), (PUBLISHED, spectral_network)],
)
def test_models_of_one_covariate_refuse_more(model, sources):
    response, covariate = sources()
    with pytest.raises(gf.InputError, match="takes one covariate"):
        model.fit(response, [covariate, covariate])


def test_a_grid_in_another_projection_keeps_the_size_of_its_cells():
    response, first, _, _ = two_sensors(np.random.default_rng(0))
    x, y = 610_000 + 1500.0 * np.arange(20), 5_035_000 + 1500.0 * np.arange(18)
    values = np.random.default_rng(1).normal(size=(len(first), len(y), len(x)))
    utm = gf.read(xr.DataArray(values, {"time": first["time"], "y": y, "x": x}), crs="EPSG:32632")
    assert gf.NSD()._align(response, [first, utm]).others[0].reach_km == pytest.approx(3)
    assert gf.NSD()._align(response, [utm, first]).others[0].reach_km == pytest.approx(2.22, 0.01)
    assert not gf.NSD()._align(utm.coarsen(x=2, y=2).mean(), first).max_distance_km < 3
