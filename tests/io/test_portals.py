"""Tables from water-quality portals and field books: quantities, units, stations and dates."""

import datetime
import inspect
import logging

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion._reading import COMMON, PER_SOURCE
from gpufusion.cli.commands import commands
from gpufusion.cluster.manifest import _KINDS, read_manifest
from gpufusion.io.units import parse_unit
from tests.helpers import network

pytestmark = pytest.mark.filterwarnings("error::gpufusion.DataWarning")

OLD_PORTAL = """\
ActivityTypeCode,ActivityStartDate,ActivityStartTime/Time,MonitoringLocationIdentifier,\
ActivityLocation/LatitudeMeasure,ActivityLocation/LongitudeMeasure,ResultDetectionConditionText,\
CharacteristicName,ResultSampleFractionText,ResultMeasureValue,ResultMeasure/MeasureUnitCode,\
ResultStatusIdentifier,ActivityDepthHeightMeasure/MeasureValue,\
DetectionQuantitationLimitMeasure/MeasureValue,DetectionQuantitationLimitMeasure/MeasureUnitCode
Sample-Routine,2020-06-01,10:00:00,A,43.1,-89.4,,Phosphorus,Total,0.03,mg/l,Final,1,5,ug/l
Sample-Routine,2020-06-01,10:00:00,A,43.1,-89.4,,Phosphorus,Dissolved,0.01,mg/l,Final,1,,
Quality Control Sample-Field Blank,2020-06-01,,A,43.1,-89.4,,Phosphorus,Total,0,mg/l,Final,,,
Sample-Routine,2020-07-01,10:00:00,A,43.1,-89.4,,Phosphorus,Total,40,ug/L,Final,1,,
Sample-Routine,2020-07-01,10:00:00,A,43.1,-89.4,,Phosphorus,Total,9,mg/l,Rejected,1,,
Sample-Routine,2020-08-01,10:00:00,A,43.1,-89.4,Not Detected,Phosphorus,Total,0,mg/l,Final,1,5,ug/l
Field Msr/Obs,2020-06-01,10:00:00,A,43.1,-89.4,,"Temperature, water",,68,deg F,Final,1,,
Field Msr/Obs,2020-07-01,10:00:00,A,43.1,-89.4,,"Temperature, water",,22,deg C,Final,1,,
Field Msr/Obs,2020-08-01,10:00:00,A,43.1,-89.4,,"Temperature, water",,24,deg C,Final,1,,
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text, variable=None, stations=None, **options):
        (tmp_path / "samples.csv").write_text(text)
        if stations:
            options["stations"] = tmp_path / "stations.csv"
            options["stations"].write_text(stations)
        return gf.read(tmp_path / "samples.csv", variable, **options)

    return read_text


def test_one_quantity_of_a_portal_export(read, caplog):
    with pytest.raises(gf.InputError, match=r"CharacteristicName holds 'Phosphorus'.*--where"):
        read(OLD_PORTAL)
    with pytest.raises(gf.InputError, match=r"FractionText holds 'Total' \(3\), 'Dissolved'"):
        read(OLD_PORTAL, "phosphorus")
    with (
        caplog.at_level(logging.INFO, "gpufusion"),
        pytest.warns(gf.DataWarning, match=r"1 cell.* below a detection limit \(0.005\)"),
    ):
        total = read(
            OLD_PORTAL, where="CharacteristicName=Phosphorus,ResultSampleFractionText=Total"
        )
    np.testing.assert_allclose(total[:, 0], [0.03, 0.04, np.nan])
    np.testing.assert_allclose(total["detection_limit"][:, 0], [0.005, np.nan, 0.005])
    assert total["qualifier"].values.ravel().tolist() == ["", "", "<"]
    assert (total.name, total.attrs["units"]) == ("Phosphorus", "mg/l")
    for note in (
        "date=ActivityStartDate",
        "station=MonitoringLocationIdentifier",
        "is Rejected",
        "Field Blank",
    ):
        assert note in caplog.text
    np.testing.assert_allclose(read(OLD_PORTAL, "Temperature, water")[:, 0], [20, 22, 24])
    with pytest.raises(gf.InputError, match=r"cannot be converted.*'deg C'"):
        read(OLD_PORTAL, where={"CharacteristicName": ["Phosphorus", "Temperature, water"]})


@pytest.mark.parametrize(
    ("unit", "other", "factor"),
    [
        ("mg m-3", "µg/L", 1),
        ("mg/l", "mg m^-3", 1000),
        ("milligram m-3", "ppb", 1),
        ("ft", "m", 0.3048),
        ("mg/l as P", "ug/L as P", 1000),
        ("mg/l as P", "mg/l as PO4", None),
        ("RFU", "ug/L", None),
        ("NTU", "FNU", None),
    ],
)
def test_units_convert_only_where_that_is_certain(unit, other, factor):
    change = parse_unit(unit).to(parse_unit(other))
    assert (change and change[0]) == (factor and pytest.approx(factor))


def test_files_in_different_units(tmp_path):
    for day, units, value in ((1, "ug/L", 10), (2, "mg/L", 0.02), (3, "ug/L", 30)):
        (tmp_path / f"{day}.csv").write_text(
            f"time,lon,lat,chl\nUTC,E,N,{units}\n2020-06-0{day},9,45,{value}\n"
        )
        coords = {"time": [np.datetime64(f"2020-06-0{day}")], "lat": [45.0], "lon": [9.0]}
        xr.DataArray([[[float(value)]]], coords, name="chl", attrs={"units": units}).to_netcdf(
            tmp_path / f"{day}.nc"
        )
    for suffix in ("csv", "nc"):
        array = gf.read(tmp_path / f"*.{suffix}")
        np.testing.assert_allclose(array.values.ravel(), [10, 20, 30])
        assert array.attrs["units"] == "ug/L"
    (tmp_path / "4.csv").write_text("time,lon,lat,chl\n2020-06-31,9,45,1\n")
    with pytest.raises(gf.InputError, match=r"line 2 of 4\.csv"):
        gf.read(tmp_path / "*.csv")


def test_bounds_in_cells_and_in_a_column_of_their_own(read):
    text = "date;lon;lat;chl;chl_flag;tss\n" + "".join(
        f"2020-06-0{k + 1};9,5;45;{cells};1\n"
        for k, cells in enumerate(["<0,5;", "2,5;J", "3;<", "> 40;", "BDL;"])
    )
    with pytest.warns(gf.DataWarning, match=r"2 cell.*below|1 cell.*(above|not stated)"):
        array = read(text, "chl")[:, 0]
    np.testing.assert_array_equal(array, [np.nan, 2.5, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(array["detection_limit"], [0.5, np.nan, 3, 40, np.nan])
    assert array["qualifier"].values.tolist() == ["<", "J", "<", ">", "<"]
    assert read(text, "tss").count() == 5


def test_an_old_datum_is_converted_once(read):
    names = "Activity_StartDate,Location_HorzCoordReferenceSystemDatum,v,Location_Longitude{0},"
    rows = "Location_Latitude{0}\n2020-06-01,NAD27,1,-122,38\n"
    reported, standardized = (read((names + rows).format(k)) for k in ("", "Standardized"))
    # NAD27 lies some 100 m east in California.
    assert reported["lon"].item() == pytest.approx(-122.0011, abs=2e-4)
    assert standardized["lon"].item() == -122


def test_the_environment_agency_is_on_the_british_grid(read):
    header = (
        "sample.samplingPoint.notation,sample.samplingPoint.label,sample.sampleDateTime,"
        "determinand.label,determinand.notation,result,determinand.unit.label,"
        "sample.samplingPoint.easting,sample.samplingPoint.northing"
    )
    array = read(
        f"{header}\nNW-1,SOUTH BASIN,2020-06-15T09:40:00,Chlorophyll,7887,8.2,ug/l,338200,491400\n"
    )
    assert (array.item(), array["location"].item()) == (8.2, "NW-1")
    assert pyproj.CRS.from_cf(array["crs"].attrs).to_epsg() == 27700


STATIONS = """Name,Site_ID,Latitude,Longitude,Depth
North,WE2,41.8,-83.3,5
South,WE4,41.7,-83.2,8
Far,WE9,40,-80,1
"""


PLACED = "2020-06-01,9,45,{}\n2020-06-02,9,45,{}\n"


@pytest.mark.parametrize(
    ("names", "rows", "expected"),
    [
        ("chla (ug/L),depth,units", ("5,1,m", "7,3,ft"), [5, 7]),
        ("chla,depth,units", ("5,1,m", "7,3,ft"), [5, 7]),
        ("depth,chla,unit_of_measure", ("1,5,mg/L", "3,7000,ug/L"), [5, 7]),
        ("chla,units", ("5,ug chl/L", "7,mg m-3"), [5, 7]),
        ("chla,remark", ("5,taken below the dam", "7,above normal level"), [5, 7]),
        ("chla,operator", ("5,ND", "7,GT"), [5, 7]),
        ("chla,parameter", ("5,Ph\u00e9o", "7,phe\u0301o"), [5, 7]),
        ("chla,variable", ("5,yes", "7,no"), [5, 7]),
    ],
)
def test_only_its_own_columns_describe_a_value(read, names, rows, expected):
    array = read(f"date,lon,lat,{names}\n" + PLACED.format(*rows), "chla")
    np.testing.assert_allclose(array[:, 0], expected)


def test_long_tables_with_other_headers_are_not_pooled(read):
    rows = "2020-06-01,9,45,chla,5\n2020-06-01,9,45,TP,0.06\n"
    for name in ("Parameter Description", "Analysis", "variable_id"):
        with pytest.raises(gf.InputError, match=f"{name} holds"):
            read(f"date,lon,lat,{name},Result Value\n{rows}")
    with pytest.raises(gf.InputError, match=r"no variable 'TN'.*'chla' \(1\), 'TP'"):
        read(f"date,lon,lat,Analysis,value\n{rows}", "TN")
    with pytest.warns(gf.DataWarning, match="differ tenfold, first on line 2"):
        read(f"date,lon,lat,what,value\n{rows}")
    with pytest.raises(gf.InputError, match="found no dates"):
        read("Year,Month,Date Sampled,lon,lat,v\n2020,6,2020-06-11,9,45,1\n")


def test_numbered_stations_are_not_joined_by_chance(read):
    samples, rows = "site,date,v\n1,2020-06-01,3\n2,2020-06-01,4\n", "1,2,9,45\n2,1,10,45\n"
    assert read(samples, stations=f"FID,code,lon,lat\n{rows}")["lon"].values.tolist() == [10, 9]
    with pytest.raises(gf.InputError, match=r"several columns.*\(number, code\)"):
        read(samples, stations=f"number,code,lon,lat\n{rows}")
    wide = read("date,WE2 (ug/L),WE4 (mg/m3)\n2020-06-01,3,4\n", stations=STATIONS)
    assert (wide.values.tolist(), wide.attrs["units"]) == ([[3, 4]], "mg/m3")


def test_a_station_file_with_long_and_wide_tables(read):
    long = read(
        "site,date,chl\nwe2,2020-06-01,3\nWE4,2020-06-01,4\nWE2,2020-07-01,5\n", stations=STATIONS
    )
    np.testing.assert_array_equal(long, [[3, 4], [5, np.nan]])
    assert (long["location"].values.tolist(), long["lon"].values.tolist()) == (
        ["WE2", "WE4"],
        [-83.3, -83.2],
    )
    wide = "date,WE2,WE4\n2020-06-01,3,4\n2020-07-01,5,\n"
    xr.testing.assert_equal(read(wide, "chl", STATIONS), long)
    by_name = read(wide.replace("WE2,WE4", "North,South"), stations=STATIONS)
    np.testing.assert_array_equal(by_name["lat"], long["lat"])
    with pytest.warns(gf.DataWarning, match=r"1 column that names no station: WE5"):
        assert read(wide.replace("WE4", "WE5"), stations=STATIONS).count() == 2
    with pytest.warns(gf.DataWarning, match="1 row"):
        assert (
            read("site,date,v\nWE2,2020-06-01,3\nX,2020-06-01,4\n", stations=STATIONS).count() == 1
        )
    with pytest.raises(gf.InputError, match=r"stations\.csv: 'WE4' has two positions"):
        read(wide, stations=STATIONS + "Other,WE4,42,-82,1\n")
    with pytest.raises(gf.InputError, match="none of its stations"):
        read("site,date,v\nX,2020-06-01,4\n", stations=STATIONS)


def test_station_columns_that_disagree_are_refused(read):
    text = "date,Location,Site,lon,lat,v\n" + "".join(
        f"2020-06-01,{lake},{site},{9 + k * 1e-3},45,{k}\n"
        for k, (lake, site) in enumerate(["AP", "AP", "AQ", "BQ"])
    )
    with pytest.raises(gf.InputError, match=r"\(Location, Site\).*station=Site"):
        read(text)
    assert read(text, "v", columns="station=Site").values.tolist() == [[0.5, 2.5]]


def test_a_lakes_name_is_no_station(read):
    with pytest.warns(gf.DataWarning, match="does not name stations"):
        array = read(
            "date,location,lon,lat,v\n"
            + "".join(f"2020-06-01,Blue,9.{k},45,{k}\n" for k in (1, 2, 3))
        )
    assert array.values.tolist() == [[1, 2, 3]]


def test_rows_in_different_projections(read):
    x, y = pyproj.Transformer.from_crs(32617, 32616, always_xy=True).transform(260e3, 4620e3)
    rows = "2020-06-01,A,260000,4620000,32617,1\n2020-06-02,A,260000,4620000,32617,2\n"
    rows += f"2020-06-03,A,{x},{y},32616,3\n"
    array = read("date,site,utm_x,utm_y,epsg,v\n" + rows)
    assert (array.shape, round(array["x"].item())) == ((3, 1), 260_000)
    with pytest.raises(gf.InputError, match="UTM zones 17, 16"):
        read("date,site,utm_x,utm_y,zone,v\n" + rows.replace("326", ""), "v")
    degrees = read("date,X,Y,v\n2020-06-01,9.5,45,1\n", crs="EPSG:4326")
    assert (degrees["lon"].item(), degrees["lat"].item()) == (9.5, 45)


@given(
    lon=st.integers(-179 * 3600, 179 * 3600),
    lat=st.integers(-89 * 3600, 89 * 3600),
    form=st.sampled_from(
        [
            "{d}°{m}'{s}\"{h}",
            "{h} {d} {dm:.6f}",
            "{sign}{d}:{m:02}:{s:02}",
            "{dd:.8f} {h}",
            "{d}° {dm:.6f}' {h}",
            "{sign}{d} {m} {s}",
        ]
    ),
)
def test_degrees_and_minutes(lon, lat, form):
    def spelt(seconds, sides):
        size, negative = abs(seconds), seconds < 0
        parts = {"d": size // 3600, "m": size // 60 % 60, "s": size % 60, "dm": size % 3600 / 60}
        return form.format(**parts, dd=size / 3600, h=sides[negative], sign="-" * negative)

    row = {"date": ["2020-06-01"], "lon": spelt(lon, "EW"), "lat": spelt(lat, "NS"), "v": 1}
    array = gf.read(pd.DataFrame(row))
    np.testing.assert_allclose(
        [array["lon"][0], array["lat"][0]], [lon / 3600, lat / 3600], atol=1e-7
    )


def test_other_ways_to_write_a_position(read):
    for names, cells in (
        ("Lat (deg),Lat (min),Long (deg),Long (min)", "41,45,-83,15"),
        ("Latitude (N),Longitude (W)", "41.75,83.25"),
        ("Lat deg (N),Lat min,Lon deg (W),Lon min", "41,45,83,15"),
        ("lat_deg,lat_dec_min,N/S,lon_deg,lon_dec_min,E/W", "41,45.0,N,83,15.0,W"),
        ("lat_d,lat_m,lat_s,lon_d,lon_m,lon_s", "41,45,0,-83,15,0"),
        ("lat,lon,lon_dir", "41.75,83.25,W"),
        ("lat,lon", "41.75,83.25-"),
        ("WKT", "POINT (-83.25 41.75)"),
    ):
        array = read(f"date,{names},v\n2020-06-01,{cells},1\n")
        assert (array["lon"].item(), array["lat"].item()) == (-83.25, 41.75)
    with pytest.raises(gf.InputError, match="on line 2 is no lon"):
        read("date,lat,lon,v\n2020-06-01,83°19'W,41°45'N,1\n")


def dated(cells, name="date", **options):
    table = pd.DataFrame(cells if isinstance(cells, dict) else {name: cells})
    array = gf.read(table.assign(lon=9, lat=45, v=np.arange(len(table))), "v", **options)
    return np.datetime_as_string(array["time"].values[array.values[:, 0].argsort()], "D").tolist()


@given(
    dates=st.lists(
        st.dates(datetime.date(1980, 1, 1), datetime.date(2024, 12, 31)),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    form=st.sampled_from(
        ["serial", "seconds", "millis", "%Y%j", "%Y-%j", "%d%b%Y", "%Y%m%d%H%M", "doy"]
    ),
)
def test_counted_and_packed_dates(dates, form):
    noon = pd.to_datetime(dates) + pd.Timedelta(hours=12)
    seconds = (noon - pd.Timestamp("1970")).total_seconds()
    cells = {
        "serial": seconds / 86_400 + 25_569,
        "seconds": seconds,
        "millis": 1000 * seconds,
        "doy": {"Year": noon.year, "DOY": noon.day_of_year},
    }.get(form, noon.strftime(form))
    assert dated(cells) == [str(date) for date in dates]


def test_months_alone():
    for cells in (
        {"year": [2019, 2020], "month": [6, 11]},
        {"year": [2019, 2020], "month": ["June", "Nov"]},
        ["201906", "202011"],
        ["06/2019", "Nov 2020"],
    ):
        assert dated(cells) == ["2019-06-01", "2020-11-01"]
    with pytest.raises(gf.InputError, match=r"'200601'.*--date-order"):
        dated(["200601", "200711"])
    assert dated(["200601"], date_order="ymd") == ["2020-06-01"]


def test_a_slip_does_not_turn_the_other_dates():
    weekly = [f"{month:02}/{day:02}/2019" for month in (5, 6, 7) for day in (1, 8)]
    with pytest.raises(gf.InputError, match="only '17/10/2019' on line 6 says"):
        dated([*weekly, "17/10/2019"])
    with pytest.raises(gf.InputError, match="future, first '20/06/2091' on line 1"):
        dated(["14/05/2019", "20/06/2091", "21/06/2019"])
    assert dated(["14/05/2019", "20/06/2091"], period=":2020") == ["2019-05-14"]


def test_a_stray_year_leaves_the_fit_as_it_is():
    response, covariate = network()
    stray = response.head(1).assign(date=pd.Timestamp("2002-01-01"))
    with pytest.warns(gf.DataWarning, match="years from all the others"):
        fit = gf.NSD().fit(pd.concat([response, stray], ignore_index=True), covariate)
    xr.testing.assert_allclose(fit.predict(), gf.NSD().fit(response, covariate).predict())


def test_an_option_is_one_declaration_for_python_commands_and_manifests(tmp_path):
    flags = {parameter.name for parameter in commands.commands["fuse"].params}
    keys = {*COMMON, *(f"response_{key}" for key in PER_SOURCE)}
    assert keys <= flags & _KINDS.keys()
    assert {"stations", "lake_field", "max_quality"} <= inspect.signature(gf.read).parameters.keys()
    response, covariate = network()
    response[["station", "date", "chla"]].assign(kind="a, b").to_csv(
        tmp_path / "y.csv", index=False
    )
    response[["station", "lon", "lat"]].to_csv(tmp_path / "s.csv", index=False)
    covariate.to_csv(tmp_path / "x.csv", index=False)
    lines = [
        "[lakes.a]",
        "response='y.csv'",
        "covariate='x.csv'",
        "response_stations='s.csv'",
        "response_where=['kind=a, b']",
    ]
    (tmp_path / "lakes.toml").write_text("\n".join(lines))
    recipe = read_manifest(tmp_path / "lakes.toml")[0].job.recipe
    xr.testing.assert_equal(recipe.read(False)[0], gf.read(response))
    assert tmp_path / "s.csv" in recipe.inputs
