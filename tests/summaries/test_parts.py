"""Periods, regions, samples of places, and the trend."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyogrio import raw
from scipy.signal import lfilter

from gpufusion import InputError
from gpufusion.io.regions import read_regions
from gpufusion.prepare.dates import to_days, to_times
from gpufusion.summaries.periods import make_periods
from gpufusion.summaries.places import Sample
from gpufusion.summaries.trend import Trend, stretches


def periods(per, start="2019-11-20", stop="2021-07-04"):
    found = make_periods(per, np.array([0]), *to_days(np.array([start, stop], "datetime64[D]")))
    firsts = to_times(found.firsts).astype("datetime64[D]").astype(str).tolist()
    return list(
        zip(firsts, np.bincount(found.period).tolist(), found.lengths.tolist(), strict=True)
    )


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (
            ["year", "YS", "1YS", "YE", "annual", "Yearly"],
            [("2019-01-01", 42, 365), ("2020-01-01", 366, 366), ("2021-01-01", 185, 365)],
        ),
        (
            ["jun-sep", "June to September", "6-9", "JJAS", "06-01:09-30", "Jun:Sept"],
            [("2020-06-01", 122, 122), ("2021-06-01", 34, 122)],
        ),
        (
            ["dec-feb", "DJF", "12-2", "12-01/02-29"],
            [("2019-12-01", 91, 91), ("2020-12-01", 90, 90)],
        ),
        (["oct-sep", "YS-OCT"], [("2019-10-01", 316, 366), ("2020-10-01", 277, 365)]),
        (["aug", "August", "8-8"], [("2020-08-01", 31, 31)]),
        (["300D"], [("2019-11-20", 300, 300), ("2020-09-15", 293, 300)]),
    ],
)
def test_periods_by_any_name(spellings, expected):
    assert [periods(per) for per in spellings] == [expected] * len(spellings)


@given(
    st.integers(0, 20_000),
    st.integers(0, 900),
    st.sampled_from(["month", "1MS", "ME", "quarter", "week", "W"]),
)
def test_periods_group_the_days_as_pandas_does(start, length, per):
    found = make_periods(per, np.array([start]), start, start + length)
    rule = {"quarter": "Q", "week": "W", "W": "W"}.get(per, "M")
    expected = pd.DatetimeIndex(to_times(np.arange(start, start + length + 1))).to_period(rule)
    assert found.firsts[found.period].tolist() == to_days(expected.start_time.values).tolist()


@pytest.mark.parametrize("per", ["7", "13-14", "02-30:03-01", "fortnight", "", "6h", "0D", 3])
def test_a_period_that_is_not_one_is_refused(per):
    with pytest.raises(InputError, match="jun-sep"):
        periods(per)


@pytest.mark.parametrize("per", ["400YS", "90YS", "99999D"])
def test_a_period_of_a_lifetime_is_refused(per):
    with pytest.raises(InputError, match="at most 50 years"):
        periods(per)


def test_a_season_outside_the_range_is_refused():
    with pytest.raises(InputError, match="no day in the fitted range"):
        periods("jun-sep", stop="2020-03-01")


def boxes(*properties):
    shapes = (shapely.box(k, 0, k + 1, 1).__geo_interface__ for k in range(len(properties)))
    pairs = zip(properties, shapes, strict=True)
    return {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "properties": p, "geometry": g} for p, g in pairs],
    }


@pytest.mark.parametrize(
    ("properties", "names"),
    [
        ([{"id": 1, "NAME": "West"}, {"id": 2, "NAME": "East"}], ["West", "East"]),
        ([{"lake_name": "Erie", "basin": "W"}, {"lake_name": "Erie", "basin": "E"}], ["W", "E"]),
        ([{"name": "Erie", "basin": "W"}, {"name": "Erie", "basin": "E"}], ["W", "E"]),
        ([{"name": "Bays", "id": 1}, {"name": "Bays", "id": 2}], ["Bays"]),
        ([{"id": 7, "area": 0.5}, {"id": 9, "area": 2.5}], ["7", "9"]),
        ([{"Becken": "Ober"}, {"Becken": "Unter"}], ["Ober", "Unter"]),
        ([{}, {}], ["region 1", "region 2"]),
    ],
)
def test_regions_take_their_names(properties, names):
    assert list(read_regions(boxes(*properties), None, None).outlines) == names


def test_regions_in_a_projected_geopackage_are_placed(tmp_path):
    shapes = shapely.to_wkb([shapely.box(5e5, 5e6, 5.1e5, 5.01e6), shapely.box(6e5, 5e6, 7e5, 6e6)])
    options = {"geometry_type": "Polygon", "crs": "EPSG:32632"}
    raw.write(str(tmp_path / "r.gpkg"), shapes, [np.array(["a", "b"], object)], ["zone"], **options)
    found = read_regions(tmp_path / "r.gpkg", None, None).outlines
    assert [own.holds(np.array([[9.05, 45.2]]), "EPSG:4326")[0] for own in found.values()] == [1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boxes({"a": "x", "b": "y"}, {"a": "z", "b": "w"}), "named by a, b.*--region-field"),
        (boxes({"name": "x"}, {"name": None}), "1 of its 2 features have no name"),
        ({"type": "Point", "coordinates": [0, 0]}, "holds no polygon"),
        ({"type": "FeatureCollection", "features": []}, "r.geojson"),
    ],
)
def test_unclear_regions_are_refused(content, message, tmp_path):
    (tmp_path / "r.geojson").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        read_regions(tmp_path / "r.geojson", None, None)


@given(st.integers(0, 10**6))
def test_a_sample_of_places_gives_each_regions_mean_by_area(seed):
    rng, xy = np.random.default_rng(seed), np.argwhere(np.ones((70, 50))) / 50
    area, field = 1 + 3 * xy[:, 1], np.sin(xy @ rng.normal(0, 3, 2)) + xy[:, 1]
    members = [np.arange(len(xy)), np.flatnonzero(xy[:, 0] < 0.4), np.arange(7)]
    sample = Sample.of(members, xy, area, 200)
    expected = [np.average(field[rows], weights=area[rows]) for rows in members]
    np.testing.assert_allclose(sample.weights @ field[sample.rows], expected, atol=0.03)
    assert (sample.weights @ field[sample.rows])[2] == pytest.approx(expected[2])
    assert len(sample.rows) <= 407


def test_a_seasons_stretches_are_its_months_and_an_odd_day_joins_its_neighbour():
    days = make_periods(
        "jun-sep", np.array([0]), *to_days(np.array(["2021-01-01", "2022-09-02"], "datetime64[D]"))
    ).days
    assert np.bincount(stretches(days)).tolist() == [30, 31, 31, 30, 30, 31, 33]


@pytest.mark.slow
@pytest.mark.parametrize(("years", "memory"), [(2, 50), (5, 20), (12, 200)])
def test_trends_cover_the_true_slope_of_series_that_are_known_exactly(years, memory):
    """Least squares would not, as it takes good years and bad for a trend."""
    rng, days, keep = np.random.default_rng(years), np.arange(365 * years), np.exp(-1 / memory)
    swings = lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.normal(size=(100, len(days) + 1000)))
    series = 0.3 * swings[:, 1000:] + np.exp(np.cos(days / 58.13)) + 0.6 * days / 365.25
    means = pd.DataFrame(np.vstack([days, series]).T).groupby(stretches(days)).mean().to_numpy().T
    trend = Trend(means[0])
    estimate, lower, upper = np.transpose([trend.slope(own[None], rng) for own in means[1:]])
    assert ((lower < 0.6) & (upper > 0.6)).mean() >= 0.9
    assert (lower > 0).mean() > 0.5
    assert estimate.mean() == pytest.approx(0.6, abs=0.05)
