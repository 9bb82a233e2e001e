import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.io.export import write_table
from gpufusion.io.fills import is_fill

CLEAN = """station,date,lon,lat,chla
A,2020-05-31,10.5,45.25,1.5
Bé,2020-05-31,10.75,45.5,2.25
A,2020-06-14,10.5,45.25,3
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text, variable=None, encoding="utf-8", options=None):
        path = tmp_path / "samples.csv"
        path.write_bytes(text.encode(encoding))
        return gf.read(path, variable, **(options or {}))

    return read_text


def test_a_long_table_becomes_time_by_location(read):
    array = read(CLEAN)
    assert (array.dims, array.name) == (("time", "location"), "chla")
    assert array["location"].values.tolist() == ["A", "Bé"]
    assert array["lon"].values.tolist() == [10.5, 10.75]
    np.testing.assert_array_equal(array, [[1.5, 2.25], [3.0, np.nan]])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN, "utf-16-le"),
        (CLEAN.replace(",", "  "), "utf-8"),
        (CLEAN.replace("chla\n", "chla\n# checked\n") + CLEAN, "utf-8"),
        (CLEAN.replace("2020-05-31", "5/31/20").replace("2020-06-14", "6/14/20"), "utf-8"),
        (CLEAN.replace("lon,lat", "longitude_decimal_deg,decimalLatitude"), "utf-8"),
        (CLEAN + "Bé,2020-06-14,10.75,45.5,-9999\n", "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace(",", " , "), "utf-8"),
        ("Lake survey, 2020\n\n" + CLEAN + ",,,,\n\n", "utf-8"),
        (CLEAN.replace("\n", ",\n"), "utf-8"),
        (CLEAN.replace("station,date,lon,lat", "Site,Time (UTC),Longitude,LATITUDE"), "utf-8"),
        (CLEAN.replace("2020-05-31", "31/05/2020").replace("2020-06-14", "14/06/2020"), "utf-8"),
        (CLEAN.replace("2020-05-31", "5/31/2020").replace("2020-06-14", "6/14/2020 9:30"), "utf-8"),
        (
            CLEAN.replace("2020-05-31", "2020-05-31T23:10:00-05:00").replace(
                "2020-06-14", "14 Jun 2020"
            ),
            "utf-8",
        ),
        (CLEAN + "Bé,2020-06-14,10.75,45.5,NA\n", "utf-8"),
    ],
)
def test_other_ways_to_save_it_read_the_same(read, text, encoding):
    xr.testing.assert_identical(read(text, encoding=encoding), read(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("station,date,lon,lat,chla\n", "no rows"),
        (CLEAN.replace("lon,", "east,"), "no coordinates"),
        (CLEAN.replace("date,", "when,"), "no dates"),
        (CLEAN.replace("2020-06-14", "June"), "'June' on line 4"),
        (CLEAN.replace("2020-06-14", "43996"), "'43996' on line 4"),
        (CLEAN.replace("2020-06-14", "2020-06-31"), "cannot read 1 date"),
        (
            CLEAN.replace("2020-05-31", "01/05/2020").replace("2020-06-14", "02/06/2020"),
            "the day from the month.*--response-date-order",
        ),
        (CLEAN.replace(",3\n", ',"1,3"\n'), "mix decimal points and commas"),
        ('date,x,y,v\n2020-01-01,1,2,"1,300"\n', "decimals or thousands.*--response-decimal"),
        (CLEAN.replace(",3\n", ",3,7\n"), "do not match the header"),
        (CLEAN.replace("1.5\n", "1,5\n"), "do not match the header"),
        (CLEAN.replace("chla", "lat"), "appears twice"),
        ("PK\x03\x04\0\0", "not a text table"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(gf.InputError, match=rf"samples\.csv: .*{message}"):
        read(text)


def test_a_guessed_encoding_is_owned_up_to(read):
    with pytest.warns(gf.DataWarning, match="Windows-1252.*--response-encoding"):
        xr.testing.assert_identical(read(CLEAN, encoding="cp1252"), read(CLEAN))


def test_the_values_may_be_called_y(read):
    array = read(CLEAN.replace("chla", "y"))
    xr.testing.assert_equal(array, read(CLEAN))
    for source in (array, array.rename("x").to_dataset(), array.rename("lon")):
        xr.testing.assert_equal(gf.read(source), array)


@pytest.mark.parametrize("separator", ",;\t| ")
def test_a_full_row_that_starts_with_a_hash_is_no_comment(read, separator):
    array = read((CLEAN.replace("A,", "#4,") + "# checked\n").replace(",", separator))
    np.testing.assert_array_equal(array.sel(location="#4"), [1.5, 3.0])


def test_choosing_a_variable(read):
    text = "date,lon,lat,chla,secchi,boat\n2020-05-31,10,45,1,2,Ada\n"
    assert read(text, "secchi").item() == 2
    with pytest.raises(gf.InputError, match=r"\(chla, secchi\).*--response-var"):
        read(text)
    with pytest.raises(gf.InputError, match="no variable 'tss'"):
        read(text, "tss")


def test_text_among_the_values_is_counted_and_never_zero(read):
    with pytest.warns(gf.DataWarning, match="1 cell.*'<0.1' on line 4"):
        assert read(CLEAN.replace(",3\n", ",<0.1\n")).count() == 2


def test_incomplete_rows_are_resolved_by_station_or_counted(read):
    with pytest.warns(gf.DataWarning, match="1 row has no coordinates"):
        xr.testing.assert_identical(read(CLEAN.replace("14,10.5,45.25", "14,,")), read(CLEAN))
    with pytest.warns(gf.DataWarning, match="left out 2 row"):
        assert read(CLEAN + "A,,10.5,45.25,9\nC,2020-05-31,,,9\n").count() == 3
    with pytest.warns(gf.DataWarning, match="1 lies far from its station"):
        assert read(CLEAN + "A,2020-07-01,-10.5,45.25,9\n")["lon"][0] == 10.5


def test_station_names_stay_as_written(read):
    assert read(CLEAN.replace("A,", "007,").replace("Bé", "NA"))["location"].values.tolist() == [
        "007",
        "NA",
    ]


rows = st.lists(
    st.tuples(
        st.integers(0, 3),
        st.integers(0, 5),
        st.floats(-1e6, 1e6).map(lambda x: round(x, 6)).filter(lambda x: not is_fill(np.array(x))),
    ),
    min_size=1,
)


@given(rows=rows, named=st.booleans(), separator=st.sampled_from(",;\t"), random=st.randoms())
def test_any_table_reads_to_its_means_in_any_row_order(tmp_path, rows, named, separator, random):
    def read_rows(listed):
        table = pd.DataFrame(listed, columns=["x", "day", "value"]).assign(y=7.5)
        table["date"] = pd.Timestamp("2020-02-27") + pd.to_timedelta(table.pop("day"), "D")
        if named:
            table["station"] = "S" + table["x"].astype(str)
        table.to_csv(tmp_path / "t.csv", sep=separator, index=False)
        return table, gf.read(tmp_path / "t.csv")

    table, array = read_rows(rows)
    expected = table.pivot_table("value", "date", "x")
    np.testing.assert_allclose(array, expected, atol=1e-8)
    np.testing.assert_allclose(gf.read(table), expected, atol=1e-8)
    np.testing.assert_array_equal(array["time"], expected.index)
    xr.testing.assert_identical(read_rows(random.sample(rows, len(rows)))[1], array)


def test_written_text_cannot_become_a_formula(tmp_path):
    write_table(
        pd.DataFrame({"=name": ["=1+1", "@A", "ok"], "value": [-1.5, 2, 3]}),
        tmp_path / "t.csv",
        False,
    )
    assert (tmp_path / "t.csv").read_text().split() == [
        "'=name,value",
        "'=1+1,-1.5",
        "'@A,2.0",
        "ok,3.0",
    ]


def test_options_settle_what_the_file_cannot(read):
    text = 'Stelle,Tag,Ost,Nord,Tiefe,Wert\nŠ,01/02/2020,3,4,top,"1,300"\n'
    text += "Š,01/02/2020,3,4,bottom,9\nŠ,02/02/2020,3,4,top,-1\n"
    options = {
        "columns": {"station": "Stelle", "date": "tag", "x": "Ost", "y": "Nord"},
        "where": {"Tiefe": "Top"},
        "missing": [-1],
    }
    for order, date, decimal, value in (
        ("dmy", "2020-02-01", "comma", 1.3),
        ("mdy", "2020-01-02", "point", 1300),
    ):
        chosen = options | {"date_order": order, "decimal": decimal, "encoding": "cp1250"}
        array = read(text, encoding="cp1250", options=chosen).dropna("time")
        assert (array.item(), array["location"].item(), str(array["time"].values[0])[:10]) == (
            value,
            "Š",
            date,
        )
    with pytest.raises(gf.InputError, match="It holds: top, bottom"):
        read(text, options=options | {"where": {"Tiefe": "middle"}})


def test_a_seabass_file_takes_its_place_from_its_header(read):
    header = "/begin_header /station=P1"
    header += " /north_latitude=45.5[DEG] /south_latitude=45.5[DEG] /east_longitude=9[DEG]"
    header += " /west_longitude=9[DEG] /missing=-9 /below_detection_limit=-8 !note /delimiter=space"
    header += " /fields=date,time,depth,chl /units=yyyymmdd,hh:mm:ss,m,mg/m^3 /end_header"
    rows = ["20200531 10:00:00  1 2.5", "20200601 10:00:00 1 -8", "20200602 10:00:00 1 -9"]
    array = read("\n".join([*header.split(), *rows]))
    np.testing.assert_array_equal(array, [[2.5], [np.nan], [np.nan]])
    assert (array["location"].item(), array["lat"].item(), array.attrs["units"]) == (
        "P1",
        45.5,
        "mg/m^3",
    )


def test_a_workbook(read, tmp_path):
    path, expected = tmp_path / "book.xlsx", read(CLEAN)
    table = pd.read_csv(tmp_path / "samples.csv", parse_dates=["date"])
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["by boat"]}).to_excel(book, sheet_name="About")
        table.to_excel(book, sheet_name="2020", index=False, startrow=2, startcol=1)
    xr.testing.assert_equal(gf.read(path), expected)
    with pd.ExcelWriter(path, mode="a") as book:
        table.to_excel(book, sheet_name="Copy", index=False)
    with pytest.raises(gf.InputError, match=r"several sheets.*--response-sheet"):
        gf.read(path)
    xr.testing.assert_equal(gf.read(path, sheet="copy"), expected)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(gf.InputError, match=r"book\.xlsx: cannot be read as a workbook"):
        gf.read(path)


@pytest.mark.slow
@given(
    dates=st.lists(
        st.dates(datetime.date(1975, 1, 1), datetime.date(2024, 12, 31)),
        min_size=1,
        max_size=6,
        unique=True,
    ),
    form=st.sampled_from(
        [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m/%d/%y",
            "%y-%m-%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%Y/%m/%d %H:%M",
        ]
    ),
    size=st.integers(1, 10**7),
    marks=st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]),
    separator=st.sampled_from(",;\t"),
)
@settings(max_examples=150)
def test_any_spelling_reads_right_or_names_an_option(read, dates, form, size, marks, separator):
    def spelt(number):
        return f"{number:,.2f}".translate(str.maketrans({".": marks[0], ",": marks[1]}))

    values = size / 100 * np.arange(1, len(dates) + 1)
    cells = [
        [d.strftime(form), spelt(10.25), spelt(45.5), spelt(v)]
        for d, v in zip(dates, values, strict=True)
    ]
    try:
        array = read(
            pd.DataFrame(cells, columns=["date", "lon", "lat", "v"]).to_csv(
                sep=separator, index=False
            )
        )
    except gf.InputError as error:
        assert "--response-date-order" in str(error)
    else:
        np.testing.assert_allclose(array.sel(time=pd.to_datetime(dates))[:, 0], values)
        assert array["lon"].item() == 10.25


@pytest.mark.slow
@given(
    position=st.integers(0, len(CLEAN)),
    length=st.integers(0, 9),
    junk=st.text(',;"\n\t#-/. 0aé\0', max_size=4),
)
@settings(max_examples=200)
@pytest.mark.filterwarnings("ignore::gpufusion.DataWarning")
def test_a_damaged_table_is_read_or_refused_by_name(read, position, length, junk):
    try:
        assert read(CLEAN[:position] + junk + CLEAN[position + length :]).dims == (
            "time",
            "location",
        )
    except gf.InputError as error:
        assert "samples.csv" in str(error)
