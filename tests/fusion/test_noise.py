"""Bounds, heavy tails, gross errors and unequal stations."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import cauchy, norm

import gpufusion as gf
from gpufusion.backend import get_backend
from gpufusion.fusion.exact.engine import Effort, solve
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.propagation import propagate
from gpufusion.fusion.terms import (
    Constant,
    Day,
    Equation,
    Fixed,
    Lake,
    LogNormal,
    Noise,
    Parameter,
    RobustNoise,
    Site,
    Term,
)
from gpufusion.io import storage
from gpufusion.prepare.scaler import Scaler
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, network, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
ENGINES = ["exact", "gibbs"]


def censored(response, low=-np.inf, high=np.inf):
    values = response["chla"]
    text = values.astype(str).mask(values < low, f"<{low}").mask(values > high, f">{high}")
    return response.assign(chla=text)


def fitted(engine, response, covariate, **settings):
    return quick_fit(gf.NSD(engine=engine, **settings), response, covariate, warmup=150, draws=250)


def at_rows(fit, rows):
    index = rows.reset_index(drop=True).to_xarray()
    return fit.predict().sel(time=index["date"], location=index["station"])


def signal(rows):
    return (3 + np.sin(rows["date"].dt.day_of_year / 58) + 3 * (rows["lon"] - 10)).to_numpy()


def two_way(site, day, noise):
    terms = (Term("own", Constant(), Site(), site), Term("day", Day(), Lake(), day))
    return Equation(terms, noise, Scaler(3.5, 1.0), True)


def test_the_stand_ins_give_the_posterior_that_weighted_prior_draws_do():
    response, covariate = network(3, 3)
    response["chla"] = [3.3, 3.9, 4.6, 2.2, 3.6, 60.0, 3.4, 5.6, 4.2]
    problem = gf.NSD()._align(censored(response, 3.0, 70.0).replace({"4.6": ">4.4"}), covariate)
    equation = two_way(Fixed(0.15), Fixed(0.3), RobustNoise(Parameter("response", Fixed(0.2))))
    data = Observations.of(equation, problem)
    propagated = propagate(equation, [data], get_backend("numpy"))
    prior = 0.15 * (data.site[:, None] == data.site) + 0.3 * (data.date[:, None] == data.date)
    gain = prior @ np.linalg.inv(
        prior + np.diag(0.2 / propagated.samples.weight + propagated.samples.excess)
    )

    rng, noise = np.random.default_rng(0), propagated.equation.noise
    site, day = rng.normal(size=(2, 400_000, 3))
    draws = np.sqrt(0.15) * site[:, data.site] + np.sqrt(0.3) * day[:, data.date]
    sound = 0.0
    for k, share in enumerate(noise.shares):
        sd = np.sqrt(0.2 * np.exp(noise.etas[data.site]) * 3**k)
        z = (draws - data.values) / sd
        sound += share * np.where(data.side, norm.cdf(data.side * z), norm.pdf(z) / sd)
    gross = noise.gross * cauchy.pdf(data.values, scale=3) * (data.side == 0)
    each = (1 - noise.gross) * sound + gross
    weights = each.prod(axis=1) / each.prod(axis=1).sum()
    mean = weights @ draws
    sd = np.sqrt(weights @ draws**2 - mean**2)
    assert sorted(data.side) == [-1, *[0] * 7, 1]
    assert_allclose((gain @ propagated.samples.values - mean) / sd, 0, atol=0.06)
    # A sample that may or may not be wild widens the posterior, as no normal stand-in can.
    misses = np.sort(abs(np.sqrt((prior - gain @ prior).diagonal()) / sd - 1))
    assert misses[-2] < 0.06 and misses[-1] < 0.15
    assert_allclose(propagated.samples.gross, weights @ (gross / each), atol=0.01)


def test_variances_are_recovered_with_half_of_the_samples_censored():
    response, covariate = network(20, 30)
    rng, wide = np.random.default_rng(1), LogNormal(0.1, 3.0)
    site, day = rng.normal(size=(20, 1)), rng.normal(size=30)
    values = 3.5 + 0.5 * site + 0.8 * day + 0.4 * rng.normal(size=(20, 30))
    problem = gf.NSD()._align(censored(response.assign(chla=values.ravel()), 3.5), covariate)
    equation = two_way(wide, wide, Noise(Parameter("response", wide)))
    data = Observations.of(equation, problem)
    posterior = solve(equation, data, Effort(100, 1), get_backend("numpy")).posterior
    assert 0.4 < problem.bounds.mean() < 0.7
    truth = [0.25 * np.mean(site**2), 0.64 * np.mean(day**2), 0.16]
    assert_allclose(np.exp(posterior.shares @ posterior.logs), truth, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("limits", [{"low": 3.2}, {"high": 3.9}])
def test_bounds_leave_no_bias_where_dropping_them_does(engine, limits):
    response, covariate = network(8, 24)
    response["chla"] += np.random.default_rng(2).normal(0, 0.4, len(response))
    kept = response["chla"].between(limits.get("low", 0), limits.get("high", 99))
    whole, bounded, dropped = (
        float(at_rows(fitted(engine, rows, covariate), response)["estimate"].mean())
        for rows in (response, censored(response, **limits), response[kept])
    )
    assert 0.5 < kept.mean() < 0.75
    assert abs(bounded - whole) < 0.06 < 0.15 < abs(dropped - whole)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_slips_are_named_and_change_little(engine, tmp_path):
    response, covariate = network(8, 24)
    slipped, rows = response.copy(), [30, 101, 150]
    slipped.loc[rows, "chla"] *= [1000, 10, 0.1]
    clean = fitted(engine, response, covariate)
    named = r"3 suspect.*S2 on 2020-04-30 is 4.*--noise normal takes them at their word\.$"
    with pytest.warns(gf.DataWarning, match=named):
        fit = fitted(engine, slipped, covariate)
    assert clean.suspects.empty
    suspects = fit.suspects.sort_values("station", ignore_index=True)
    truth = slipped.loc[rows].reset_index(drop=True)
    assert suspects["station"].tolist() == truth["station"].tolist()
    assert suspects["date"].tolist() == truth["date"].tolist()
    assert_allclose(suspects["value"], truth["chla"])
    assert_allclose(suspects["expected"], signal(truth), atol=0.15)
    ours, theirs = fit.predict(), clean.predict()
    assert float(abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max()) < 0.6
    assert float((ours["sd"] / theirs["sd"]).mean()) == pytest.approx(1, abs=0.05)

    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gf.load(tmp_path / "fit.nc").suspects, fit.suspects)
    stored = xr.load_dataset(tmp_path / "fit.nc", group="suspects")
    assert stored["station"].values.tolist() == fit.suspects["station"].tolist()
    xr.testing.assert_allclose(gf.load(tmp_path / "fit.nc").predict(), ours)


@pytest.mark.parametrize(
    ("transform", "factor", "dates", "remedy"),
    [
        ("none", 10, ["2020-04-30", "2020-10-27"], "--transform log or --noise normal"),
        ("log", 1000, ["2020-04-30"], "--noise normal"),
    ],
)
def test_dates_full_of_suspects_are_named_with_both_causes(
    transform, factor, dates, remedy, tmp_path
):
    response, covariate = network(5, 24)
    response.loc[response["date"].isin(pd.to_datetime(dates)), "chla"] *= factor
    advice = f"samples of {', '.join(dates)} are suspect, so check the units.*bloom: use {remedy}"
    with pytest.warns(gf.DataWarning, match=advice):
        fit = fitted("exact", response, covariate, transform=transform)
    gf.write_report(fit, tmp_path / "fit.html")
    assert re.search(advice, (tmp_path / "fit.html").read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_each_station_gets_its_own_noise(engine):
    response, covariate = network(8, 60, step="6D")
    sd = np.repeat(np.geomspace(0.05, 0.6, 8), 60)
    response["chla"] = signal(response) + sd * np.random.default_rng(3).normal(size=len(sd))
    fitted_sd = at_rows(fitted(engine, response, covariate), response)["sd"].values.reshape(8, 60)
    assert_allclose(fitted_sd.mean(axis=1)[1:], sd[60::60], rtol=0.3)
    assert (
        np.ptp(at_rows(fitted("exact", response, covariate, noise="normal"), response)["sd"].values)
        < 0.1
    )


@pytest.mark.slow
def test_tails_are_learned_and_set_the_intervals():
    response, covariate = network(10, 50, step="7D")
    rng, noises = np.random.default_rng(4), {}
    for name, draw in (
        ("normal", rng.standard_normal),
        ("heavy", lambda n: rng.standard_t(2.5, n)),
    ):
        fit = gf.NSD().fit(response.assign(chla=signal(response) + 0.1 * draw(500)), covariate)
        maps, new = at_rows(fit, response), signal(response) + 0.1 * draw((200, 500))
        covered = np.mean((maps["lower"].values < new) & (new < maps["upper"].values))
        assert covered == pytest.approx(0.95, abs=0.02)
        noises[name] = storage.from_dataset(fit._stored).noise
    assert noises["normal"].tail < 0.1 < 0.2 < noises["heavy"].tail
    assert noises["normal"].spread < 0.25


@pytest.mark.parametrize("model", [PUBLISHED, gf.FRK(), gf.Downscaler()], ids=lambda m: m.name)
def test_other_models_say_that_they_leave_bounds_out(model):
    response, covariate = network()
    below = response["chla"] < 2.8
    with pytest.warns(
        gf.DataWarning, match=f"cannot use censored values, and leaves out {below.sum()} of 60"
    ):
        fit = quick_fit(model, censored(response, 2.8), covariate)
    xr.testing.assert_allclose(
        fit.predict(), quick_fit(model, response[~below], covariate).predict()
    )


@pytest.mark.slow
def test_every_way_to_write_a_bound_gives_one_fit(tmp_path):
    response, covariate = network()
    below = response["chla"] < 2.8
    covariate.to_csv(tmp_path / "x.csv", index=False)
    forms = {
        "sign": (censored(response, 2.8), []),
        "word": (
            response.assign(chla=response["chla"].astype(str).mask(below, "BDL")),
            ["--response-detection-limit", 2.8],
        ),
        "column": (
            response.assign(chla=response["chla"].clip(2.8), qualifier=np.where(below, "<", "")),
            [],
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = gf.NSD().fit(forms["sign"][0], covariate)
    assert expected._problem.bounds.sum() == below.sum()
    for name, (table, options) in forms.items():
        table.to_csv(path := tmp_path / f"{name}.csv", index=False)
        assert run("fuse", path, tmp_path / "x.csv", *options, "-o", tmp_path / f"{name}.nc") == 0
        xr.testing.assert_allclose(gf.load(tmp_path / f"{name}.nc").predict(), expected.predict())
    array = gf.read(tmp_path / "word.csv")
    array.to_netcdf(tmp_path / "array.nc")
    for given in (array.T, tmp_path / "array.nc"):
        again = gf.NSD().fit(gf.read(given, detection_limit=2.8), covariate)
        xr.testing.assert_allclose(again.predict(), expected.predict())
    with pytest.warns(gf.DataWarning, match="not stated.*--response-detection-limit"):
        assert gf.NSD().fit(tmp_path / "word.csv", covariate)._problem.side is None


def test_a_period_of_bounds_is_a_bound():
    dates = pd.to_datetime(["2020-01-05", "2020-01-20", "2020-02-05", "2020-02-20", "2020-03-05"])
    table = pd.DataFrame(
        {"date": dates, "lon": 10.0, "lat": 45.0, "v": ["<2", "<4", "<2", "5", "7"]}
    )
    with pytest.warns(gf.DataWarning, match="1 mean is of numbers and bounds"):
        means = gf.time_means(table)[:, 0]
    assert_allclose(means, [np.nan, 3, 7])
    assert (means["qualifier"].values.tolist(), means["detection_limit"][0]) == (["<", "", ""], 3)


def test_cross_validation_scores_every_method_on_the_bounds_too():
    response, covariate = network(8, 24)
    with pytest.warns(gf.DataWarning, match="--model frk.*cannot use censored"):
        table = gf.cross_validate([gf.NSD(), gf.FRK()], censored(response, 3.2), covariate, folds=3)
    assert (table["n"] == len(response)).all()
    best = table.iloc[0]
    assert (best["method"], best["coverage"] > 0.9, abs(best["bias"]) < 0.02) == ("nsd", True, True)


def test_a_checkpoint_resumes_the_errors_and_knows_its_bounds(tmp_path):
    response, covariate = network()
    model, options = gf.NSD(engine="gibbs"), {"checkpoint": tmp_path / "saved.nc"}
    first, again = (quick_fit(model, censored(response, 2.8), covariate, **options) for _ in "ab")
    xr.testing.assert_equal(first.predict(), again.predict())
    lower = censored(response, 2.8).replace({"<2.8": "<2.7"})
    with pytest.raises(gf.InputError, match="other inputs"):
        quick_fit(model, lower, covariate, **options)


@pytest.mark.parametrize("engine", ENGINES)
def test_intervals_stay_honest_when_nearly_all_is_censored(engine):
    response, covariate = network(8, 24)
    response["chla"] += np.random.default_rng(2).normal(0, 0.3, len(response))
    with pytest.warns(gf.DataWarning, match="163 bounds among 192 values"):
        fit = fitted(engine, censored(response, response["chla"].quantile(0.85)), covariate)
    maps, true = at_rows(fit, response), response["chla"].to_numpy()
    assert np.mean((maps["lower"].values < true) & (true < maps["upper"].values)) > 0.85
    assert fit.suspects.empty


def test_a_mistyped_limit_is_named():
    response, covariate = network(8, 24)
    bounded = censored(response, 2.8)
    clean = gf.NSD().fit(bounded, covariate).predict()
    bounded.loc[30, "chla"] = ">4000"
    fit = gf.NSD().fit(bounded, covariate)
    assert fit.suspects[["station", "value"]].to_numpy().tolist() == [["S2", 4000]]
    assert float((fit.predict()["sd"] / clean["sd"]).mean()) == pytest.approx(1, abs=0.1)


def test_a_floor_that_most_values_share_is_not_taken_for_the_truth():
    response, covariate = network(8, 24)
    response["chla"] = response["chla"].clip(response["chla"].quantile(0.85))
    with pytest.warns(gf.DataWarning, match="values are equal.*write it with <"):
        fit = gf.NSD().fit(response, covariate)
    assert fit.settings["noise"] == "normal"
    xr.testing.assert_allclose(
        fit.predict(), gf.NSD(noise="normal").fit(response, covariate).predict()
    )


def test_a_bound_gives_way_to_a_number_at_its_place():
    response, covariate = network()
    twin = response[response["station"] == "S2"].assign(station="twin", chla="<20")
    both, alone = (
        gf.NSD()._align(rows, covariate) for rows in (pd.concat([response, twin]), response)
    )
    assert both.side is None
    assert both.digest() == alone.digest()


@pytest.mark.parametrize(
    "change", [lambda a: 1000 * a, np.log, lambda a: a.where(a["time"].dt.month < 7)]
)
def test_limits_are_not_kept_beside_values_that_were_changed(change):
    response, covariate = network()
    array = gf.read(censored(response, 2.8))
    assert gf.NSD()._align(array[1:, ::-1], covariate).side is not None
    with pytest.warns(gf.DataWarning, match="changed or masked since they were read"):
        assert gf.NSD()._align(change(array), covariate).side is None
