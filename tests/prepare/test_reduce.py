import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpufusion as gf
from tests.helpers import network


@pytest.fixture
def pond():
    """Water from column 1 to the eastern edge, in rows 1 to 5."""
    values = np.full((3, 7, 5), np.nan)
    values[:, 1:6, 1:] = np.arange(3)[:, None, None] + np.arange(4)
    values[0, 3, 3] = np.nan
    time = pd.to_datetime(["2020-01-30", "2020-01-31", "2020-02-03"])
    return xr.DataArray(
        values,
        {"time": time, "lat": 45.0 - np.arange(7), "lon": np.arange(5.0)},
        attrs={"units": "K"},
    )


def test_trimming_takes_the_shore_but_not_clouds_or_the_grids_edge(pond):
    kept = gf.trim_shore(pond, 1)[1].notnull()
    assert kept.sum() == kept[2:5, 2:].sum() == 9
    xr.testing.assert_equal(gf.trim_shore(pond, 0), pond)
    with pytest.raises(gf.InputError, match="leaves no water"):
        gf.trim_shore(pond, 3)
    with pytest.raises(gf.InputError, match="this is a table"):
        gf.trim_shore(network()[0])


def test_coarsening_keeps_the_edges_and_a_regular_grid(pond):
    coarse = gf.coarsen(pond, 2)
    assert coarse["lon"].values.tolist() == [0.5, 2.5, 4.5]
    assert coarse["lat"].values.tolist() == [44.5, 42.5, 40.5, 38.5]
    np.testing.assert_allclose(coarse[0, 1], [0, 4 / 3, 3])
    assert coarse.attrs["units"] == "K"


def test_time_means_use_the_same_periods_for_every_source(pond):
    monthly = gf.time_means(pond)
    xr.testing.assert_allclose(monthly, pond.resample(time="1MS").mean())
    for part in (pond, pond[1:]):
        assert gf.time_means(part, "7D")["time"].dt.strftime("%a %d").values.tolist() == [
            "Mon 27",
            "Mon 03",
        ]
    assert gf.time_means(network()[0], "YS").shape == (1, 5)


@pytest.mark.parametrize(
    "options",
    [
        {"period": "May"},
        {"period": "2021:2020"},
        {"period": "2019"},
        {"bbox": "1,2,3"},
        {"bbox": (50, 0, 60, 1)},
        {"lake_id": 3},
    ],
)
def test_unusable_selections_are_refused(pond, options):
    with pytest.raises(gf.InputError):
        gf.read(pond, **options)


def test_a_period_includes_all_of_its_last_month(pond):
    assert len(gf.read(pond, period="2020-01")) == 2
    assert len(gf.read(pond, period=("2020-01-31", None))) == 2
