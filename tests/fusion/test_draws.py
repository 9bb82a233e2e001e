"""Joint draws against dense Gaussian conditioning, and against the predictions' own moments."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.bases import roots
from gpufusion.bases.space import correlation
from gpufusion.fusion.auto.stored import continued
from gpufusion.fusion.exact import draws as exact_draws
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.sampler import predict as sampled
from gpufusion.fusion.terms import KnotField, Site
from gpufusion.prepare.problem import Places
from tests.helpers import (
    cloudy_network,
    hairpin_lake,
    network,
    quick_fit,
    spectral_network,
    untidy_network,
)

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
CPU = get_backend("numpy")


def some_places(problem):
    """Two sites, among three places that are none and lie near each other."""
    xy = problem.site_xy.mean(axis=0) + np.array([[0.02, 0.0], [0.025, 0.005], [-0.08, 0.05]])
    rows = np.array([2, 0, 3, 4, 1])
    sites, others = (
        problem.sites.take(np.array([3, 1])),
        Places(xy, np.array([6, 6, 2]), np.full(3, -1)),
    )
    return Places(*(np.concatenate(pair)[rows] for pair in zip(sites, others, strict=True)))


def drawn(predictor, places, count):
    return np.array(list(islice(predictor.draws(places, np.random.SeedSequence(0)), count)))


def assert_drawn_from(draws, mean, covariance, independent):
    """In every direction, the small ones too. ``independent`` is what the draws are worth."""
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (draws.reshape(len(draws), -1) - mean).T
    )
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(independent)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / independent)


def mixed(moments, shares):
    means, covariances = map(np.array, zip(*moments, strict=True))
    apart = means - (mean := shares @ means)
    return mean, np.tensordot(shares, covariances, 1) + apart.T * shares @ apart


def lost_covariance(reach, grid):
    basis, functions = reach.basis, reach.basis.knots
    among, cross, knots = (
        correlation(basis.family, basis.decay * cdist(*pair))
        for pair in ((grid.points,) * 2, (functions, grid.points), (functions,) * 2)
    )
    left = among - cross.T @ np.linalg.solve(knots, cross)
    scale = np.sqrt(reach.lost(grid) / np.maximum(left.diagonal(), 1e-12))
    return left * np.outer(scale, scale)


def conditioned(equation, problem, places, days, values):
    """The equation's posterior at these places and days, from one covariance over everything."""
    data, every = Observations.of(equation, problem), np.union1d(days, problem.response_days)
    both = Places(*map(np.concatenate, zip(problem.sites, places, strict=True)))
    grid = equation.grid(problem, both, every)
    design = np.array([np.broadcast_to(x, grid.shape).ravel() for x in equation.design(grid)])
    mean, covariance = equation.slopes.mean @ design, design.T @ equation.slopes.covariance @ design
    for term in equation.processes:
        space = term.reach.between(values, grid, grid)[0]
        if isinstance(term.reach, Site):
            space = space + np.diag(grid.site < 0)
        if isinstance(term.reach, KnotField):
            space = space + lost_covariance(term.reach, grid)
        unit = np.kron(space, term.shape.between(values, every, every)[0])
        for column in term.columns(grid):
            x = np.broadcast_to(column.values, grid.shape).ravel()
            covariance += term.variance.of(values).item() * unit * np.outer(x, x)
    cells = np.arange(mean.size).reshape(grid.shape)
    seen = cells[data.site, np.searchsorted(every, problem.response_days)[data.date]]
    wanted = cells[len(problem.site_xy) :, np.isin(every, days)].ravel()
    noise = np.diag(equation.noise.variance.of(values).item() / data.count)
    cross = covariance[np.ix_(seen, wanted)]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)] + noise, cross)
    return equation.scaler.restore_moments(
        mean[wanted] + (data.values - mean[seen]) @ gain,
        covariance[np.ix_(wanted, wanted)] - cross.T @ gain,
    )


@pytest.fixture
def without_clouds(monkeypatch):
    """Their part is no term of the equation, and is tested with the image model."""
    for module in (exact_draws, sampled):
        monkeypatch.setattr(module, "cloud_errors", lambda *given: lambda normals: 0.0)


def some_days(problem):
    """Sampled, the day after, deep in a gap, and two forecasts."""
    first = problem.response_days[3]
    return np.array([first, first + 1, first + 80, problem.stop + 20, problem.stop + 50])


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "many"), [({}, True), ({"n_basis": 6, "knots": 4}, False)])
def test_the_exact_engines_draws_have_the_dense_covariance(
    settings, many, without_clouds, monkeypatch
):
    monkeypatch.setattr(exact_draws, "_CHEAP", 1000 * many)
    fit = gf.NSD(noise="normal", engine="exact", **settings).fit(*cloudy_network())
    problem, days = fit._problem, some_days(fit._problem)
    predictor, places = fit._predictor(days, None, CPU), some_places(problem)
    equation, posterior = predictor.equation, predictor.posterior
    logs, shares = exact_draws.settings_to_draw(posterior, equation, problem.observations, 9)
    assert len(shares) > 5 if many else len(shares) == len(posterior.group_shares)
    by_setting = [
        conditioned(equation, problem, places, days, equation.values(setting)) for setting in logs
    ]
    assert_drawn_from(drawn(predictor, places, 2500), *mixed(by_setting, shares), 2500)


@pytest.mark.slow
def test_the_gibbs_engines_draws_have_the_dense_covariance(without_clouds):
    model = gf.NSD(noise="normal", engine="gibbs", n_basis=6, knots=4)
    fit = quick_fit(model, *cloudy_network(), warmup=200, draws=1000)
    problem, days = fit._problem, some_days(fit._problem)
    predictor, places = fit._predictor(days, None, CPU), some_places(problem)
    equation, stored = continued(predictor.equation, ""), fit._stored
    each = []
    for k in range(0, stored.sizes["draw"], 8):
        values = {v.name: 1 / stored[f"{v.name}_precision"].values[[k]] for v in equation.variances}
        each.append(conditioned(equation, problem, places, days, values))
    moments = mixed(each, np.full(len(each), 1 / len(each)))
    assert_drawn_from(drawn(predictor, places, 1000), *moments, 800)


def test_the_published_draws_have_the_dense_covariance():
    fit = quick_fit(gf.NSD(preset="published", n_basis=5, knots=4), *cloudy_network())
    problem, stored, days = fit._problem, fit._stored, some_days(fit._problem)[[0, 2]]
    predictor, places = fit._predictor(days, None, CPU), some_places(problem)
    grid, basis, unit = predictor.equation.grid(problem, places, days), predictor.basis, np.eye(5)
    reaches, new = predictor.roles.fields.values(), places.site < 0

    def information(values, dates, precision):
        design = basis.evaluate(dates[np.isfinite(values)])
        return precision * design.T @ design, precision * values[np.isfinite(values)] @ design

    each = []
    for draw in (stored.isel(draw=k) for k in range(stored.sizes["draw"])):
        p = {
            name: float(draw[f"{name}_precision"])
            for name in ("response", "covariate", "coefficient", "intercept", "slope")
        }
        a, b = (
            draw[name].values @ reach.functions(grid)
            for name, reach in predictor.roles.fields.items()
        )
        means, blocks, curves = [], [], []
        for k, (_, pixel, site) in enumerate(zip(*places, strict=True)):
            p_x = 1 / predictor.mean_variance("covariate") if new[k] else p["covariate"]
            gram, score = information(problem.covariate[pixel], problem.covariate_days, p_x)
            spread = np.linalg.inv(gram + unit / 100)
            curves.append((d := spread @ score, spread))
            slope = np.diag(1 + b[:, k])
            mean, block = a[:, k] + slope @ d, slope @ spread @ slope + unit / p["coefficient"]
            if not new[k]:
                gram, score = information(
                    problem.response[site], problem.response_days, p["response"]
                )
                mean = np.linalg.solve(unit + block @ gram, mean + block @ score)
                block = np.linalg.inv(np.linalg.inv(block) + gram)
            means.append(mean)
            blocks.append(block)
        d, spreads = (np.array(moment) for moment in zip(*curves, strict=True))
        squares = np.outer(d, d) + block_diag(*spreads)
        lost_a, lost_b = (np.kron(lost_covariance(reach, grid), unit) for reach in reaches)
        covariance = block_diag(*blocks) + lost_a / p["intercept"] + lost_b * squares / p["slope"]
        design = np.kron(np.eye(len(new)), basis.evaluate(days))
        each.append((design @ np.ravel(means), design @ covariance @ design.T))
    moments = mixed(each, np.full(len(each), 1 / len(each)))
    assert_drawn_from(drawn(predictor, places, 2400), *moments, 2400)


def spectra_with_a_bare_station():
    response, covariate = spectral_network(6)
    return response[response["station"] != "S6"], covariate


def two_sensors():
    return cloudy_network()[0], untidy_network()[1][::2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "sources"),
    [
        ({}, hairpin_lake),
        ({"engine": "gibbs"}, hairpin_lake),
        ({}, untidy_network),
        ({"engine": "gibbs"}, untidy_network),
        ({"preset": "published"}, two_sensors),
        ({}, spectra_with_a_bare_station),
        ({"preset": "published"}, spectra_with_a_bare_station),
    ],
)
def test_draws_have_the_predictions_moments_clouds_included(settings, sources, monkeypatch):
    # So that even these few places take the root for many.
    monkeypatch.setattr(roots, "EXACT_PLACES", 20)
    # The moments are those of the groups of nodes.
    monkeypatch.setattr(exact_draws, "_CHEAP", 0)
    fit = quick_fit(gf.NSD(**settings), *sources(), warmup=40, draws=100)
    problem, bands = fit._problem, np.array([445.0, 560.0]) if fit._problem.spectral else None
    days = problem.days[2] + np.array([0, 3, 40])
    days = days if "preset" in settings else np.append(days, problem.stop + 100)
    expected = fit._predictive(problem.pixels, days, bands, CPU)
    draws = drawn(fit._predictor(days, bands, CPU), problem.pixels, 800)
    z = (draws - expected.mean) / np.sqrt(expected.noise_free_variance)
    assert np.abs(z.mean(axis=0)).max() < 0.25
    assert_allclose(z.std(axis=0), 1, atol=0.15)
    assert z.std() == pytest.approx(1, abs=0.04)


@pytest.fixture(scope="module")
def logged():
    return gf.NSD(transform="log").fit(*hairpin_lake())


@pytest.mark.slow
def test_realisations_are_in_the_inputs_units_and_agree_with_p_above(logged):
    maps = logged.predict("30D", threshold=4.2, realisations=1000)
    draws, water = maps["realisation"], maps["estimate"].notnull()
    assert draws.dims == ("draw", "time", "lat", "lon")
    assert (draws.notnull() == water).all()
    assert float(abs(draws.median("draw") / maps["estimate"] - 1).max()) < 0.03
    assert float(abs((draws > 4.2).mean("draw") - maps["p_above"]).max()) < 0.07
    assert ((maps["p_above"] > 0.2) & (maps["p_above"] < 0.8)).sum() > 3
    assert maps["p_above"].attrs["units"] == "1"


def test_a_seed_fixes_the_draws_and_a_saved_fit_gives_the_same(logged, tmp_path):
    logged.save(tmp_path / "fit.nc")
    gf.load(tmp_path / "fit.nc").save_predictions(tmp_path / "out.nc", realisations=3, threshold=4)
    first, other = (logged.predict(realisations=5, threshold=4, seed=seed) for seed in (None, 1))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), first.isel(draw=slice(3)))
    assert not (first["realisation"] == other["realisation"]).any()
    with xr.open_dataset(tmp_path / "out.nc") as file:
        assert file["realisation"].encoding["coordinates"] == "crs"


def test_in_other_formats_each_draw_is_a_file_and_none_is_replaced(logged, tmp_path):
    expected = logged.predict("30D", realisations=2)["realisation"]
    for suffix in ("csv", "tif"):
        logged.save_predictions(tmp_path / f"out.{suffix}", "30D", realisations=2, threshold=4)
    table = pd.read_csv(tmp_path / "out_realisation_1.csv", parse_dates=["time"]).to_xarray()
    at_rows = expected[1].sel(
        time=table["time"], lat=table["lat"], lon=table["lon"], method="nearest"
    )
    assert_allclose(table["realisation"], at_rows, rtol=1e-6)
    image = gf.read(tmp_path / "out_realisation_0.tif").sortby("lat")
    assert_allclose(image, expected[0], rtol=1e-6)
    assert (tmp_path / "out_p_above.tif").exists()
    with pytest.warns(gf.DataWarning, match=r"earlier run.*: 2, first out_p_above\.tif"):
        logged.save_predictions(tmp_path / "out.tif", realisations=1, overwrite=True)
    (tmp_path / "out.csv").unlink()
    with pytest.raises(gf.InputError, match=r"out_realisation_0\.csv"):
        logged.save_predictions(tmp_path / "out.csv", realisations=2)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "not as a logarithm"),
        ({"threshold": float("nan")}, "Use a number"),
        ({"realisations": 0}, "at least 1"),
        ({"realisations": 10**9}, "Holding 1000000000 realisations"),
    ],
)
def test_what_makes_no_sense_is_refused(logged, options, message):
    with pytest.raises(gf.InputError, match=message):
        logged.predict(**options)


@pytest.mark.parametrize("model", [gf.FRK(), gf.Downscaler()])
def test_other_models_give_p_above_and_refuse_draws(model):
    fit = quick_fit(model, *network())
    maps = fit.predict(threshold=3.5)
    assert ((maps["p_above"] > 0.5) == (maps["estimate"] > 3.5)).all()
    for call in (fit.summarise, lambda: fit.predict(realisations=1)):
        with pytest.raises(gf.InputError, match=r"has no joint draws.*--model nsd"):
            call()


@pytest.mark.parametrize("engine", ["exact", "gibbs"])
def test_forecasts_go_on_smoothly_widen_and_follow_the_season(engine):
    response, covariate = network(5, 73, step="15D")
    seen = [table[table["date"] < "2022-01-01"] for table in (response, covariate)]
    fit = quick_fit(gf.NSD(engine=engine), *seen, warmup=60, draws=100)
    last = seen[0]["date"].max()
    near = fit.predict(last + pd.to_timedelta([-1, 0, 1, 30, 180, 366], "D"))
    xr.testing.assert_allclose(near.isel(time=[1]), fit.predict([last]))
    assert float(abs(near["estimate"].diff("time")[:2]).max()) < 0.05
    assert (near["sd"][[3, 4]] > near["sd"][1].values).all()

    rows = response[response["date"] > last].to_xarray()
    maps = fit.predict(np.unique(rows["date"])).sel(time=rows["date"], location=rows["station"])
    assert float(((maps["estimate"] - rows["chla"]) ** 2).mean()) ** 0.5 < 0.3 * rows["chla"].std()
    assert ((maps["lower"] < rows["chla"]) & (rows["chla"] < maps["upper"])).mean() > 0.9
    with pytest.raises(gf.InputError, match="and the year after it"):
        fit.predict([last + pd.Timedelta(days=367)])


def test_a_forecast_equals_a_fit_whose_range_held_its_dates():
    """But for the priors on the time scales, which follow the range."""
    dates = ["2020-09-15", "2020-12-01", "2021-06-01"]
    later, whole = (
        gf.NSD().fit(*network()).predict(dates),
        gf.NSD().fit(*network(), at=dates).predict(),
    )
    assert float(abs((later["estimate"] - whole["estimate"]) / whole["sd"]).max()) < 0.25
    assert_allclose(later["sd"], whole["sd"], rtol=0.15)


def test_leaving_stations_out_by_algebra_matches_dense_conditioning():
    fit = gf.NSD(noise="normal").fit(*network(6, 8))
    problem, hidden = fit._problem, np.arange(6) % 3 == 1
    predictor = fit._predictor(problem.response_days, None, CPU)
    equation, posterior = predictor.equation, predictor.posterior
    values = equation.values(posterior.group_shares @ posterior.typical(equation))
    rest = problem.without(np.outer(hidden, np.ones(8, bool)))
    places = problem.sites.take(hidden)._replace(site=np.full(2, -1))
    mean, covariance = conditioned(equation, rest, places, problem.response_days, values)
    moments = np.reshape(predictor.left_out([hidden, ~hidden]), (2, 6, 8))[:, hidden]
    assert_allclose(moments.reshape(2, -1), [mean, covariance.diagonal()], rtol=1e-6)
