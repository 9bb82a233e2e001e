"""Small files shaped like real ones, each of which was once misread or refused."""

import logging
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rasterio.warp import transform_bounds

import gpufusion as gf
from tests.cli.test_cli import run

pytestmark = pytest.mark.filterwarnings("error::gpufusion.DataWarning")

LOGS = gf.NSD(transform="log", covariate_transform="log")
CHLOROPHYLL = "Result_Characteristic=Chlorophyll a, corrected for pheophytin"


@pytest.fixture
def case(real_data, tmp_path, monkeypatch):
    """Go into a copy of a case's folder."""

    def enter(name):
        if not (folder := real_data.parent / "cases" / name).is_dir():
            pytest.skip("the cases are not beside the real data")
        monkeypatch.chdir(shutil.copytree(folder, tmp_path / name))

    return enter


def values(array):
    return array.values[np.isfinite(array.values)].tolist()


def days(array):
    return np.datetime_as_string(array["time"].values, "D").tolist()


@pytest.mark.parametrize(
    ("name", "source", "options", "expected"),
    [
        ("gee-export", "geo.csv", {}, [0.11, 0.22]),
        ("gee-export", "millis.csv", {}, [0.11, 0.22]),
        ("hydrolakes-id", "chl.nc", {"lake_mask": "lakes.geojson", "lake_id": 9}, [1, 4]),
        ("location-beats-station-id", "samples.csv", {}, [10, 20, 60, 20, 30, 70]),
        ("nasa-l2-groups", "*0601*", {"variable": "chlor_a"}, [1, 2, 3, 4, 5, 6]),
        ("nasa-l2-groups", "*0601*", {"variable": "geophysical_data/chlor_a"}, [1, 2, 3, 4, 5, 6]),
        ("outline-shapefile", "chl.nc", {"lake_mask": "lake.shp"}, [1, 4]),
        ("seabass-header-only", "cast.sb", {}, [1.5]),
        (
            "stale-valid-range",
            "log_chl.nc",
            {"valid_range": "ignore"},
            np.log10([0.1, 0.5, 0.9, 2, 10, 50]),
        ),
        ("swath-missing-geolocation", "l2p.nc", {}, [290, 291, 292, 293, 294]),
        ("unsigned-valid-range", "chl.nc", {}, [1, 2, 30, 40, 50]),
        ("valid-range-text", "lst.nc", {}, [1, 2, 3, 4, 5, 6]),
        ("where-comma", "results.csv", {"where": CHLOROPHYLL}, [10, 20]),
        ("wqp-mixed-units", "results.csv", {}, [10, 20, 30]),
        ("wqp-station-file", "result.csv", {"stations": "station.csv"}, [10, 20]),
    ],
)
def test_values(case, name, source, options, expected):
    case(name)
    np.testing.assert_allclose(values(gf.read(source, **options)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("date-in-attribute", "globcolour", ["2020-06-04", "2020-06-12"]),
        ("date-in-attribute", "acolite", ["2020-06-01", "2020-06-09"]),
        ("date-in-attribute", "snap", ["2020-06-01", "2020-06-09"]),
        ("excel-serial", "samples.csv", ["2020-06-01", "2020-07-01"]),
        ("gee-export", "millis.csv", ["2020-06-01", "2020-06-11"]),
        ("geotiff", "*.tif", ["2019-01-15", "2019-02-14"]),
        ("months-since", "chl.nc", ["2020-01-01", "2020-02-01", "2020-03-01"]),
        ("nasa-l2-groups", "*.nc", ["2020-06-01", "2020-06-09"]),
        ("seabass-header-only", "sdy.sb", ["2020-06-01", "2020-06-02"]),
        ("swaths-differ", "*.nc", ["2020-06-01", "2020-06-02"]),
        ("time-bounds-ignored", "tb.nc", ["2020-01-16", "2020-02-15", "2020-03-16"]),
        (
            "two-digit-year-1960s",
            "samples.csv",
            ["1967-06-15", "1968-06-18", "1969-06-17", "2019-06-16"],
        ),
    ],
)
def test_dates(case, name, source, expected):
    case(name)
    assert days(gf.read(source)) == expected


@pytest.mark.parametrize(
    ("name", "source", "options", "message"),
    [
        ("bracket-name", "samples.csv", {"variable": "Chl (ug/L)"}, r"no variable 'Chl \(ug/L\)'"),
        ("cal360", "chl.nc", {}, "360_day calendar has the date 2020-02-30"),
        (
            "cci-quality-of-other-variable",
            "cci.nc",
            {"variable": "chla_mean", "min_quality": 4},
            "lswt_quality_level",
        ),
        ("date-typo-flips-order", "samples.csv", {}, "'31/06/19' on line 4"),
        ("date-typo", "y2091.csv", {}, "in the future, first '2091.*' on line"),
        ("date-typo", "y1019.csv", {}, "year 1019 is out of range"),
        ("hydrolakes-id", "chl.nc", {"lake_mask": "lakes.geojson"}, "several lakes.*--lake-id"),
        (
            "quality-zero-is-best",
            "nasa.nc",
            {"variable": "sst", "min_quality": 3},
            "lowest.*max-quality",
        ),
        (
            "quality-zero-is-best",
            "cci.nc",
            {"variable": "chla_mean", "min_quality": 1, "quality_variable": "lwlr_quality_flag"},
            "holds flags",
        ),
        ("units-differ-grids", "*.nc", {}, "0609.nc: .*'degree_C'.*0601.nc in 'kelvin'"),
        ("wide", "samples.csv", {}, "--stations.*each observation needs a row"),
        ("wqp-mixed-characteristics", "results.csv", {}, "Chlorophyll.*conductance.*pH.*--where"),
    ],
)
def test_refusals(case, name, source, options, message):
    case(name)
    with pytest.raises(gf.InputError, match=message):
        gf.read(source, **options)


@pytest.mark.parametrize(
    ("name", "source", "message", "expected", "limits"),
    [
        ("commented-row", "samples.csv", "1 row.* comments out, first on line 3", [20, 3], None),
        ("ea-qualifier", "ea.csv", "1 cell.* below a detection limit", [8.2, 3.4], [5]),
        ("seabass-detection-limit", "a.sb", "1 cell.* (below|above) a detection", [2.5, 4], []),
        ("stale-valid-range", "log_chl.nc", "3 of 6 values.*ignore", np.log10([2, 10, 50]), None),
        (
            "wqp-non-detects",
            "results.csv",
            r"1 cell.* below a detection limit \(2\)",
            [10, 30],
            [2],
        ),
    ],
)
def test_warnings(case, name, source, message, expected, limits):
    case(name)
    with pytest.warns(gf.DataWarning, match=message):
        array = gf.read(source)
    np.testing.assert_allclose(values(array), expected, rtol=1e-5)
    assert limits is None or values(array["detection_limit"]) == limits


def test_places(case):
    for name, source, options, expected in (
        ("dms", "samples.csv", {}, [[-83.33005], [41.762267]]),
        ("gee-export", "geo.csv", {}, [[-83.3], [41.7]]),
        (
            "wqp-station-file",
            "result.csv",
            {"stations": "station.csv"},
            [[-89.4, -89.43], [43.1, 43.12]],
        ),
    ):
        case(name)
        array = gf.read(source, **options)
        np.testing.assert_allclose([array["lon"], array["lat"]], expected, atol=1e-6)


def test_a_dataframe_with_a_repeated_column(case):
    case("dataframe-repeated-column")
    rows = pd.read_csv("samples.csv")
    with pytest.raises(gf.InputError, match="'lat' appears twice"):
        gf.read(pd.concat([rows, rows[["lat"]]], axis=1))


def test_flags_and_ranges(case, caplog):
    case("flag-values-as-data")
    raw = xr.load_dataarray("flagv.nc")
    assert values(gf.read("flagv.nc")) == values(raw.where(raw < 252)) != values(raw)
    case("float-packed-valid-range")
    unpacked = values(gf.read("fscale2.nc"))
    assert (len(unpacked), round(min(unpacked), 1), round(max(unpacked), 1)) == (20, 1.0, 49.3)
    case("quality-zero-is-best")
    nasa, cci = xr.load_dataset("nasa.nc"), xr.load_dataset("cci.nc")
    with caplog.at_level(logging.INFO, "gpufusion"):
        best = gf.read("nasa.nc", "sst", max_quality=1)
    assert values(best) == values(nasa["sst"].where(nasa["qual_sst"] <= 1))
    assert "above 1 in qual_sst" in caplog.text
    clear = values(cci["chla_mean"].where(cci["lwlr_quality_flag"] == 0))
    for options in (
        {"where": {"lwlr_quality_flag": 0}},
        {"max_quality": 0, "quality_variable": "lwlr_quality_flag"},
    ):
        assert values(gf.read("cci.nc", "chla_mean", **options)) == clear


def test_outlines(case):
    case("geojson-antimeridian")
    assert gf.read("am.nc", lake_mask="lake.geojson")[0].count() == 12
    case("geojson-valid-refused")
    whole = gf.read("g.nc", lake_mask="null.geojson")
    assert whole.count() > 0
    xr.testing.assert_equal(gf.read("g.nc", lake_mask="floatid.geojson", lake_id=12), whole)


@pytest.mark.slow
def test_x_and_y_in_degrees(case):
    case("xy-in-degrees")
    expected = LOGS.fit("samples.csv", "lonlat.nc").predict()
    for source in ("xy.nc", gf.read("xy_nocrs.nc", crs="EPSG:4326")):
        maps = LOGS.fit("samples.csv", source).predict()
        xr.testing.assert_allclose(maps.sortby("lat"), expected.sortby("lat"), rtol=1e-4)


def place_of(name):
    with rasterio.open(name) as file:
        return file.crs, transform_bounds(file.crs, "EPSG:4326", *file.bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("grid-in-feet", "US_survey_foot"),
        ("grid-mapping-extended", "m"),
        ("lonlat-result-no-crs", None),
    ],
)
def test_a_result_lies_where_its_covariate_does(case, name, units):
    case(name)
    LOGS.fit("samples.csv", "sat.nc").save("out.nc")
    (crs, bounds), result = place_of("netcdf:out.nc:estimate"), xr.load_dataset("out.nc")
    assert "history" in result.attrs
    assert result["x"].attrs["units"] == units if units else crs.to_epsg() == 4326
    stations = gf.read("samples.csv")
    assert bounds[0] < stations["lon"].min() < stations["lon"].max() < bounds[2] < bounds[0] + 1
    assert bounds[1] < stations["lat"].min() < stations["lat"].max() < bounds[3]


@pytest.mark.slow
def test_gdal_places_a_result_in_kilometres(case):
    case("km-grid-misplaced-in-gdal")
    assert run("fill", "sat.nc", "-o", "out.nc", "--no-progress") == 0
    np.testing.assert_allclose(
        place_of("netcdf:out.nc:estimate")[1], place_of("netcdf:sat.nc:chl")[1], atol=1e-6
    )


def test_one_date_is_too_little(case):
    case("one-date-overconfident")
    with pytest.warns(gf.DataWarning, match="Too little data.*one date") as caught:
        LOGS.fit("samples.csv", "sat.nc")
    assert len(caught) == 1


def test_a_basis_larger_than_the_data(case):
    case("n-basis-huge")
    with pytest.raises(gf.InputError, match="105"):
        gf.NSD(n_basis=100_000).fit("samples.csv", "sat.nc")


@pytest.mark.slow
def test_lake_names_with_marks(case):
    case("lake-name-marks")
    assert set(gf.batch("lakes.toml", "res", workers=0)["status"]) == {"done"}


def test_no_input_is_overwritten(case, capsys):
    case("output-overwrites-input")
    before = {file: file.read_bytes() for file in Path().rglob("*.nc")}
    for line in ("imgs -o imgs/1.nc", "sat.nc --lake-mask mask.nc -o mask.nc"):
        assert run("fuse", "samples.csv", *line.split(), "--model", "frk", "--overwrite") == 2
        assert "this is one of the inputs" in capsys.readouterr().err
    assert before == {file: file.read_bytes() for file in Path().rglob("*.nc")}


@pytest.mark.parametrize(
    "output", ["out.nc", *(pytest.param(k, marks=pytest.mark.slow) for k in ("out.tif", "out.csv"))]
)
def test_a_full_disk_gives_one_line(case, output):
    case("full-disk-traceback")
    Path(output).write_text("earlier")
    line = f"-m gpufusion fuse samples.csv sat.nc -o {output} --overwrite --no-progress"
    done = subprocess.run(
        [sys.executable, "-B", *line.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, Path(output).read_text()) == (1, "earlier")
    assert re.fullmatch(
        f"Error: {output}: could not be written.*free space.*", done.stderr.splitlines()[-1]
    )
    assert "Traceback" not in done.stderr and not list(Path().glob(".*.part"))


@pytest.mark.slow
def test_outlier_unflagged(case):
    case("outlier-unflagged")
    with pytest.warns(gf.DataWarning, match="1 suspect sample.*S5 on 2018-12-06 is 4483"):
        maps = LOGS.fit("samples.csv", "sat.nc").predict()
    clean = LOGS.fit(gf.read("samples.csv", valid_range="0:100"), "sat.nc").predict()
    np.testing.assert_allclose(maps["log_sd"], clean["log_sd"], rtol=0.1)
    np.testing.assert_allclose(maps["upper"], clean["upper"], rtol=0.1)
