import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.prepare.dates import resolve_dates, to_days
from gpufusion.prepare.gaps import interpolate_rows
from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.periods import period_starts
from tests.helpers import network

align = gf.NSD()._align


def grid(lon, lat, dates=3):
    coords = {"time": pd.date_range("2020-01-01", periods=dates), "lat": lat, "lon": lon}
    return xr.DataArray(np.random.default_rng(0).random((dates, len(lat), len(lon))), coords)


def stations(**places):
    rows = [
        (n, f"2020-01-0{d}", *xy, d + k) for k, (n, xy) in enumerate(places.items()) for d in (1, 2)
    ]
    return pd.DataFrame(rows, columns=["station", "date", "lon", "lat", "value"])


def test_a_station_takes_the_nearest_water_pixel_within_the_limit():
    covariate = grid([10.0, 10.01, 10.02], [45.0, 45.01])
    covariate[:, :, 0] = np.nan
    response = stations(shore=(10.0, 45.0), open=(10.019, 45.011), inland=(10.2, 45.0))
    with pytest.warns(gf.DataWarning, match=r"1 location \(inland\) with 2 value.*2\.22 km"):
        problem = align(response, covariate)
    assert problem.site_name.tolist() == ["shore", "open"]
    assert problem.pixel_xy[problem.site_pixel].tolist() == [[10.01, 45.0], [10.02, 45.01]]
    assert len(gf.NSD(max_distance_km=20)._align(response, covariate).site_xy) == 3


def test_a_finer_response_grid_is_averaged_onto_the_covariates():
    fine = grid(10 + 0.01 * np.arange(6), 45 + 0.01 * np.arange(4))
    coarse = fine.coarsen(lat=2, lon=2).mean()
    problem = align(fine, coarse.isel(lat=slice(None, None, -1)))
    np.testing.assert_allclose(problem.response, problem.covariate[problem.site_pixel])
    assert (problem.count == 1).all()


def test_a_coarser_response_grid_keeps_its_cell_centres():
    fine = grid(10 + 0.01 * np.arange(6), 45 + 0.01 * np.arange(6))
    problem = align(fine.coarsen(lat=3, lon=3).mean(), fine)
    np.testing.assert_allclose(problem.site_xy, problem.pixel_xy[problem.site_pixel])
    assert (len(problem.site_xy), len(problem.pixel_xy)) == (4, 36)


def test_stations_at_one_place_are_pooled_without_loss():
    problem = align(stations(a=(10.0, 45.0), b=(10.0, 45.0)), grid([10.0, 10.01], [45.0]))
    assert problem.response.tolist() == [[1.5, 2.5]]
    assert problem.count.tolist() == [[2, 2]]
    assert problem.scatter.sum() == 1.0


def test_longitude_conventions_may_differ():
    problem = align(stations(a=(-83.0, 41.0)), grid([276.99, 277.0], [41.0]))
    assert (
        problem.site_xy.tolist() == problem.pixel_xy[problem.site_pixel].tolist() == [[277.0, 41.0]]
    )


def test_distances_are_kilometres():
    ends = Geometry("degrees").to_km(np.array([[179.5, 60.0], [-179.5, 60.0]]))
    assert np.linalg.norm(ends[0] - ends[1]) == pytest.approx(55.6, abs=0.05)
    for factor, units in ((100_000, "m"), (100, "km")):
        tables = [t.assign(x=t.pop("lon") * factor, y=t.pop("lat") * factor) for t in network()]
        assert align(*tables).xy_units == units


SWAP = {"lon": "lat", "lat": "lon"}
BAD = {
    "no overlap in space": lambda y, x: (y.assign(lon=y["lon"] + 5), x),
    "No overlap in time": lambda y, x: (y.assign(date=y["date"] + pd.Timedelta(days=999)), x),
    "the response: every value is missing": lambda y, x: (y.assign(chla=np.nan), x),
    "the covariate: every value is missing": lambda y, x: (y, x.assign(index=np.nan)),
    "the response: the source is constant": lambda y, x: (y.assign(chla=2.0), x),
    "the covariate: the source is constant": lambda y, x: (y, x.assign(index=2.0)),
    "infinite": lambda y, x: (y, x.assign(index=x["index"].where(x.index > 0, np.inf))),
    "1 value.* zero or negative.*--transform none": lambda y, x: (
        y.assign(chla=y["chla"] * (y.index > 0)),
        x,
    ),
    "latitude and longitude look swapped in one": lambda y, x: (y.rename(columns=SWAP), x),
    "latitude reaches 110.* look swapped": lambda y, x: (
        y.assign(lon=y["lon"] + 100).rename(columns=SWAP),
        x,
    ),
    "same kind of coordinates": lambda y, x: (y.rename(columns={"lon": "x", "lat": "y"}), x),
}


@pytest.mark.parametrize("message", BAD)
def test_unusable_sources_are_refused(message):
    with pytest.raises(gf.InputError, match=message):
        gf.NSD(transform="log").fit(*BAD[message](*network()))


def test_dates():
    start, stop = to_days(np.array(["2020-01-15", "2020-03-20"], dtype="datetime64[D]")).tolist()
    assert (resolve_dates("1MS", start, stop) - start).tolist() == [17, 46]
    assert (resolve_dates("30D", start, stop) - start).tolist() == [0, 30, 60]
    assert (period_starts("1MS", start, stop) - start).tolist() == [0, 17, 46]
    listed = pd.to_datetime(["2020-02-01", "2020-01-15"])
    for dates in (
        "2020-02-01, 2020-01-15",
        list(listed),
        listed,
        listed.values,
        listed.date,
        xr.DataArray(listed),
    ):
        assert (resolve_dates(dates, start, stop) - start).tolist() == [0, 17]
    for bad in ("soon", "6h", "0D", "1YS", "2020-13-01", "01/02/2020", "", [], [5]):
        with pytest.raises(gf.InputError):
            resolve_dates(bad, start, stop)


@given(seed=st.integers(0, 2**32 - 1), dates=st.integers(1, 9))
def test_rows_are_interpolated_as_numpy_would_one_by_one(seed, dates):
    rng = np.random.default_rng(seed)
    days, wanted = np.sort(rng.choice(30, dates, replace=False)), np.arange(-2, 33)
    values = np.where(rng.random((5, dates)) < 0.5, np.nan, rng.normal(size=(5, dates)))
    for row, interpolated in zip(values, interpolate_rows(values, days, wanted), strict=True):
        seen = np.isfinite(row)
        np.testing.assert_allclose(
            interpolated, np.interp(wanted, days[seen], row[seen]) if seen.any() else np.nan
        )
