import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpufusion as gf
from gpufusion.io.export import write_table

CLEAN = """station,date,lon,lat,chla
A,2020-05-31,10.5,45.25,1.5
Bé,2020-05-31,10.75,45.5,2.25
A,2020-06-14,10.5,45.25,3
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text, variable=None, encoding="utf-8"):
        path = tmp_path / "samples.csv"
        path.write_bytes(text.encode(encoding))
        return gf.read(path, variable)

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
        (CLEAN, "cp1252"),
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
            "the day from the month",
        ),
        (CLEAN.replace(",3\n", ',"1,300"\n'), "decimals or thousands"),
        (CLEAN.replace(",3\n", ",3,7\n"), "do not match the header"),
        (CLEAN.replace("1.5\n", "1,5\n"), "do not match the header"),
        (CLEAN.replace("chla", "lat"), "appears twice"),
        ("PK\x03\x04\0\0", "not a text table"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(gf.InputError, match=rf"samples\.csv: .*{message}"):
        read(text)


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
    xr.testing.assert_identical(read(CLEAN.replace("14,10.5,45.25", "14,,")), read(CLEAN))
    with pytest.warns(gf.DataWarning, match="left out 2 row"):
        assert read(CLEAN + "A,,10.5,45.25,9\nC,2020-05-31,,,9\n").count() == 3
    with pytest.warns(gf.DataWarning, match="more than one position"):
        assert read(CLEAN + "A,2020-07-01,-10.5,45.25,9\n")["lon"][0] == 10.5


def test_station_names_stay_as_written(read):
    assert read(CLEAN.replace("A,", "007,").replace("Bé", "NA"))["location"].values.tolist() == [
        "007",
        "NA",
    ]


rows = st.lists(
    st.tuples(
        st.integers(0, 3), st.integers(0, 5), st.floats(-1e6, 1e6).map(lambda x: round(x, 6))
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
