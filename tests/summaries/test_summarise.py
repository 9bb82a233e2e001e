"""Summaries against the same sums over realisations, and against a known truth."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import gpufusion as gf
from benchmarks.answers import against_truth, blooming_lake
from gpufusion.report.answers import Answer, answer_sections
from gpufusion.summaries import estimate
from gpufusion.summaries.answers import Question
from gpufusion.summaries.estimate import Effort
from gpufusion.summaries.periods import make_periods
from tests.cli.test_cli import run
from tests.helpers import PUBLISHED, hairpin_lake, network, quick_fit, spectral_network

pytestmark = pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
ENDS = ["estimate", "lower", "upper"]


def outlines(**boxes):
    features = [
        {
            "type": "Feature",
            "properties": {"name": k},
            "geometry": shapely.box(*v).__geo_interface__,
        }
        for k, v in boxes.items()
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.fixture(scope="module")
def fit(lake):
    period = {"time": slice("2021-06-01", "2021-07-31")}
    model = gf.NSD(transform="log", covariate_transform="log")
    return model.fit(lake.response.sel(period), lake.covariate.sel(period)[:, ::2])


@pytest.fixture(scope="module")
def draws(fit):
    return fit.predict("1D", realisations=1500)["realisation"]


@pytest.mark.slow
@pytest.mark.parametrize(("places", "many_days"), [(48, 1500), (1000, 1500), (96, 0)])
def test_a_summary_is_that_of_the_realisations_whatever_it_samples(
    fit, draws, places, many_days, monkeypatch
):
    monkeypatch.setattr(estimate, "_MANY_DAYS", many_days)
    monkeypatch.setattr(estimate, "_SOME_DAYS", 12)
    regions = outlines(west=(10, 45, 10.655, 46), all=(10, 45, 11, 46))
    question = Question.of("20D", regions, 7.0, None, None, None)
    # Over many days the draws are not mirrored, so as many values take twice the draws.
    effort = Effort(500 if many_days else 1000, 1, places, places)
    table, _ = fit._answer(Question(**vars(question) | {"effort": effort}))
    for name, own in (("west", draws.where(draws["lon"] < 10.655)), ("all", draws)):
        for statistic, values in (("mean", own), ("share_above", (own > 7).where(own.notnull()))):
            daily = values.weighted(np.cos(np.radians(own["lat"]))).mean(["lat", "lon"])
            sums = daily.resample(time="20D").mean()
            expected = np.vstack([sums.mean("draw"), sums.quantile([0.025, 0.975], "draw")]).T
            found = table[(table["region"] == name) & (table["statistic"] == statistic)]
            assert (found["time"].values == sums["time"].values).all()
            width = np.ptp(expected, axis=1, keepdims=True) + 0.01
            assert (abs(found[ENDS] - expected) / width).max(axis=None) < 0.15


def test_the_table_has_its_columns_and_a_seed_fixes_it(fit):
    table = fit.summarise(threshold=7)
    assert list(table) == ["region", "time", "statistic", *ENDS]
    dates = fit.predict().sizes["time"]
    assert table["statistic"].value_counts().to_dict() == {
        "mean": dates,
        "share_above": dates,
        "trend": 1,
    }
    assert set(table["region"]) == {"lake"}
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    pd.testing.assert_frame_equal(table, fit.summarise("date", threshold=7, seed=0))
    other = fit.summarise(threshold=7, seed=1)
    assert other["estimate"][:-1].equals(table["estimate"][:-1])
    assert not other["lower"].equals(table["lower"])


@pytest.mark.slow
def test_a_share_that_is_surely_none_or_all_says_so(fit):
    for threshold, share in ((1e4, 0.0), (1e-4, 1.0)):
        table = fit.summarise("month", threshold=threshold).query("statistic == 'share_above'")
        assert_allclose(table[ENDS], share, atol=1e-12)


def test_means_are_by_area():
    """From the equator to 80 degrees north, in cells that grow."""
    coords = {
        "time": pd.date_range("2020-01-01", periods=4),
        "lat": np.arange(0, 81.0, 10),
        "lon": np.arange(4.0),
    }
    noise = np.random.default_rng(0).normal(0, 0.01, (4, 9, 4))
    images = xr.DataArray(noise + coords["lat"][:, None], coords, name="value")
    found = gf.SSFPCA().fit(images).summarise()["estimate"][:4]
    assert_allclose(
        found, np.average(coords["lat"], weights=np.cos(np.radians(coords["lat"]))), 1e-3
    )


@pytest.mark.parametrize(
    "lon", [[359.98, 359.99, 0, 0.01, 0.02], [179.98, 179.99, -180, -179.99, -179.98]]
)
def test_cells_beside_a_seam_in_longitude_weigh_no_more(lon):
    coords = {"time": pd.date_range("2020-01-01", periods=3), "lat": np.arange(5) / 100, "lon": lon}
    noise = np.random.default_rng(0).normal(0, 0.01, (3, 5, 5))
    images = xr.DataArray(noise + np.arange(5) ** 2, coords, name="value")
    assert_allclose(gf.SSFPCA().fit(images).summarise()["estimate"][:3], 6, atol=0.02)


@pytest.mark.slow
def test_dates_from_one_season_give_neither_the_trend_nor_a_pages_mean():
    response, covariate = network(4, 40, step="30D")
    response["chla"] += (response["date"] - response["date"][0]).dt.days / 365.25
    fit = gf.NSD().fit(response, covariate, at=pd.date_range("2020-04-01", periods=4, freq="2MS"))
    assert fit.summarise()["estimate"].iloc[-1] == pytest.approx(1, abs=0.15)
    short = gf.NSD().fit(*hairpin_lake(), at=["2021-05-19"])
    whole = short.summarise("year")["estimate"][0]
    assert float(Answer.of(short, None, None).mean) == pytest.approx(whole, abs=0.01)


def test_a_page_counts_a_month_of_one_day_as_one_day():
    covariate = network(5, 13, step="20D")[1]
    covariate["date"] += pd.Timedelta(days=30)
    covariate.loc[covariate["date"] == "2020-01-31", "index"] += 20
    fit = gf.SSFPCA().fit(covariate)
    answer = Answer.of(fit, None, threshold=10)
    assert float(answer.mean) == pytest.approx(fit.summarise("year")["estimate"][0], abs=0.01)
    assert answer.when(answer.peak("mean")) != "January 2020"
    # It is still the highest, and the page must not hide that.
    text = " ".join(answer_sections(fit, answer, None, score=False)[0].paragraphs)
    aside = r"leaving aside January 2020\. The record has only 1 day of that one, at ([\d.]+)"
    mean, share = map(float, re.findall(aside, text))
    assert mean == pytest.approx(fit.summarise("month")["estimate"][0], rel=0.01)
    assert share == 100
    clean = answer_sections(fit, Answer.of(fit, None, threshold=1000), None, score=False)[0]
    assert "Under 1% of the lake was above it in every month." in " ".join(clean.paragraphs)


def test_a_page_names_no_short_month_that_is_higher_only_beyond_its_digits():
    periods = make_periods("month", np.array([0, 32]), 0, 32)
    time = pd.to_datetime(["1970-01-01", "1970-02-01"])

    def passed_over(statistic, estimates):
        table = pd.DataFrame({"time": time, "statistic": statistic, "estimate": estimates})
        return Answer(table, [], periods, True, "chla", "", 1.0).passed_over(statistic)

    assert passed_over("share_above", [0.001, 0.004]) is None
    assert passed_over("mean", [12.31, 12.34]) is None
    assert passed_over("share_above", [0.001, 0.006])[1] == 2
    assert passed_over("mean", [12.31, 12.36])[1] == 2


def test_a_published_fill_warns_of_periods_that_it_cannot_see():
    fit = gf.MMFPCA(preset="published").fit(hairpin_lake()[1])
    with pytest.warns(gf.DataWarning, match="9 of the 10 periods hold days that are no filled"):
        fit.summarise("7D")
    assert not any("filled date" in note for note in fit.summarise().attrs["notes"])


def test_neither_dates_far_past_the_samples_nor_part_of_a_season_pass_for_a_record():
    far = gf.NSD().fit(*network(8, 8, step="8D"), at=["2020-02-01", "2020-09-01"])
    with pytest.warns(gf.DataWarning, match="1 of the 2 periods lies over 120 days"):
        far.summarise()
    assert Answer.of(far, None, None).trend == "Too short a record for a trend"


def test_spectra_have_a_row_for_each_wavelength():
    fit = quick_fit(PUBLISHED, *spectral_network())
    table = fit.summarise()
    assert list(table)[:4] == ["region", "time", "wavelength", "statistic"]
    means = table.query("statistic == 'mean'").set_index(["time", "wavelength"])["estimate"]
    assert_allclose(means.to_xarray(), fit.predict()["estimate"].mean("location"), atol=1e-3)
    assert (table["statistic"] == "trend").sum() == 5


def test_what_a_summary_rests_on_is_said():
    fit = quick_fit(PUBLISHED, *network(3, 12))
    regions = outlines(here=(10, 45, 11, 46), elsewhere=(0, 0, 1, 1))
    with pytest.warns(gf.DataWarning) as caught:
        table = fit.summarise("year", regions=regions)
    warned = " ".join(str(own.message) for own in caught)
    assert "few samples: 36 at 3 stations" in warned
    assert "has not converged" in warned
    assert "221 of its 366 days" in warned
    assert "has no rows: elsewhere" in warned
    assert "at 3 places and not on a grid" in " ".join(table.attrs["notes"])
    with pytest.raises(gf.InputError, match="no region holds the centre"):
        fit.summarise(regions=outlines(elsewhere=(0, 0, 1, 1)))


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = gf.NSD().fit(*hairpin_lake())
    fit.save("fit.nc")
    gf.SSFPCA().fit(hairpin_lake()[1]).save("fill.nc")
    regions = outlines(**{"=north": (10, 45.025, 11, 46), "south": (10, 44, 11, 45.015)})
    (tmp_path / "arms.geojson").write_text(json.dumps(regions))
    flags = "--per month --regions arms.geojson --threshold 4"
    assert run(*f"summarise fit.nc -o out.csv {flags}".split()) == 0
    table = pd.read_csv("out.csv")
    assert (table["region"][0], table["time"][0]) == ("'=north", "2021-05-01")
    assert_allclose(table[ENDS], fit.summarise("month", regions=regions, threshold=4)[ENDS])
    for name in ("fit", "fill"):
        assert run(*f"predict {name}.nc -o {name}2.nc --threshold 2 --realisations 2".split()) == 0
        assert {"p_above", "realisation"} < set(xr.load_dataset(f"{name}2.nc"))
    for line, message in (
        ("summarise fit.nc -o out.csv", "exists"),
        ("summarise fit.nc -o out.nc", "End its name in .csv"),
        ("summarise fit2.nc -o new.csv", "predictions but no fit"),
        ("summarise fit.nc -o new.csv --regions out.csv", "holds no outlines"),
        ("summarise . -o new.csv", "not the summary of a batch"),
        ("predict fill.nc -o new.nc --at 1D", "run fill with --at"),
    ):
        capsys.readouterr()
        assert run(*line.split()) == 2
        assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
def test_intervals_cover_the_truth_of_lakes_that_are_not_from_the_model():
    table = pd.concat(against_truth(blooming_lake(seed)) for seed in (20, 21))
    covered = table.groupby("statistic")["covered"].mean()
    assert covered["mean"] > 0.9
    assert covered["share_above"] > 0.88
    assert covered["trend"] > 0.7
