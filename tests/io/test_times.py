"""Dates and times of day in tables, and in a flag."""

import datetime

import numpy as np
import pytest

from jaxinv.core.errors import InputError
from jaxinv.io import text
from jaxinv.io.tables.table import parse_table
from jaxinv.io.tables.times import NO_DATE, parse_date, read_times


def times(dates=None, clocks=None, names=("date", "time")):
    """The moments in a table with these cells, as ISO text."""
    count = len(dates or clocks)
    rows = [
        f"{n}.5;1.5;2.5;{d};{c}" for n, (d, c) in enumerate(zip(dates or "0" * count, clocks or "0" * count))
    ]
    table = parse_table("\n".join([";".join(["x", "y", "z", *names]), *rows, ""]), "t")
    found = read_times(table, 3 if dates else None, 4 if clocks else None)
    assert found.dtype == "datetime64[ms]"
    return found


def same(found, expected):
    np.testing.assert_array_equal(found, np.array(expected, "datetime64[ms]"))


@pytest.mark.parametrize(
    "cells",
    [
        ("2019-05-21", "2019-06-02"),
        ("2019/5/21", "2019/06/2"),
        ("20190521", "20190602"),
        ("21052019", "02062019"),
        ("190521", "190602"),
        ("21/05/2019", "2/6/2019"),
        ("5/21/2019", "6/2/2019"),
        ("5/21/19", "6/2/19"),
        ("21.05.2019", "02.06.2019"),
        ("21-May-2019", "2-JUN-19"),
        ("May 21, 2019", "2 June 2019"),
        ("43606", "43618"),
        ("2019141", "2019153"),
        ("2458624.5", "2458636.5"),
        ("1558396800", "1559433600"),
        ("1558396800000", "1559433600000"),
    ],
)
def test_dates(cells):
    same(times([cells[0], "", cells[1], "-9999"]), ["2019-05-21", "NaT", "2019-06-02", "NaT"])


@pytest.mark.parametrize(
    "cell",
    [
        "2019-05-21T13:30:00",
        "2019-05-21 13:30",
        "2019-05-21T13:30:00.000Z",
        "2019-05-21T23:00:00+09:30",
        "2019-05-22T01:30:00+1200",
        "2019-05-21 08:30:00-05",
        "5/21/2019 1:30:00 PM",
        "20190521T133000Z",
        "20190521133000",
        "1558445400",
    ],
)
def test_timestamps_in_either_column(cell):
    same(times([cell] * 2), ["2019-05-21T13:30"] * 2)
    same(times(None, [cell] * 2), ["2019-05-21T13:30"] * 2)


def test_fractions_of_years_and_days():
    same(times(["2019.5", "2020.5"]), ["2019-07-02T12", "2020-07-02"])
    same(times(["43606.25", "43606.75"]), ["2019-05-21T06", "2019-05-21T18"])
    same(times(None, ["1.5", "2"], ("date", "time (days since 2019-05-20)")), ["2019-05-21T12", "2019-05-22"])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", ("9:15:00", "13:30:36.0")),
        ("time", ("9:15 am", "1:30:36 PM")),
        ("time", ("09.15.00", "13.30.36")),
        ("time", ("91500", "133036")),
        ("time", ("9.25", "13.51")),
        ("time", ("9,25", "13,51")),
        ("time", ("33300", "48636")),
        ("time (s)", ("33300", "48636")),
        ("time_min", ("555", "810.6")),
    ],
)
def test_times_of_day(name, cells):
    found = times(["2019-05-21"] * 3, [*cells, "*"], ("date", name))
    same(found, ["2019-05-21T09:15", "2019-05-21T13:30:36", "NaT"])


def test_a_run_of_readings_tells_seconds_from_hhmmss():
    seconds = np.arange(30_000, 30_200)
    expected = NO_DATE + seconds.astype("timedelta64[s]")
    same(times(None, [str(s) for s in seconds]), expected)
    same(times(None, [f"{s // 3600}{s // 60 % 60:02}{s % 60:02}.0" for s in seconds]), expected)


def test_midnight():
    clocks = ["23:59:59", "", "00:00:01", "00:30:00"]
    same(times(None, clocks), ["1677-12-01T23:59:59", "NaT", "1677-12-02T00:00:01", "1677-12-02T00:30"])
    expected = ["2019-05-21T23:59:59", "NaT", "2019-05-22T00:00:01", "2019-05-22T00:30"]
    same(times(["2019-05-21"] * 4, clocks), expected)  # the date of the flight's start
    same(times(["2019-05-21"] * 2 + ["2019-05-22"] * 2, clocks), expected)
    same(times(["2019-05-21"] * 2, ["20:00", "06:00"]), ["2019-05-21T20", "2019-05-21T06"])  # merely unsorted


@pytest.mark.parametrize(
    ("dates", "clocks", "form", "first"),
    [
        (["01/02/2019", "03/02/2019"], None, "dmy", "2019-02-01"),
        (["01/02/2019", "03/02/2019"], None, "mdy", "2019-01-02"),
        (["21/05/19", "22/05/19"], None, "dmy", "2019-05-21"),
        (["210519", "220519"], None, "dmy", "2019-05-21"),
        (["40521", "40522"], None, "ymd", "2004-05-21"),
        (["40521", "40522"], None, "excel", "2010-12-09"),
        (None, ["41010", "41020"], "s", "1677-12-01T11:23:30"),
        (None, ["41010", "41020"], "hhmmss", "1677-12-01T04:10:10"),
        (None, ["930", "1015"], "hhmm", "1677-12-01T09:30"),
        (None, ["0.25", "0.5"], "day", "1677-12-01T06"),
        (None, ["43606.25", "43606.25694"], "excel", "2019-05-21T06"),
    ],
)
def test_an_ambiguity_is_refused_with_the_hint_that_settles_it(dates, clocks, form, first):
    with pytest.raises(InputError, match=f"row 2.*may be .*'{form}'"):
        times(dates, clocks)
    with text.reading(units={"date" if dates else "time": form}):
        same(times(dates, clocks)[:1], [first])


def test_a_name_or_leading_zeros_state_the_form():
    same(times(["01/02/2019"] * 2, names=("Date (dd/mm/yyyy)", "time")), ["2019-02-01"] * 2)
    same(times(["040521"] * 2, ["041010"] * 2), ["2004-05-21T04:10:10"] * 2)


@pytest.mark.parametrize(
    ("dates", "clocks"),
    [
        (["2019-02-28", "2019-02-30"], None),
        (["21/05/2019", "05/22/2019"], None),
        (["20190521", "20191321", "20190521"], None),
        (["2019-05-21", "soon"], None),
        (["2019-05-21", "10:00"], None),
        (None, ["10:00:00", "10:61:00"]),
    ],
)
def test_a_bad_cell_is_named(dates, clocks):
    with pytest.raises(InputError, match="row [23], column"):
        times(dates, clocks)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("2019-05-21", "2019-05-21"),
        ("2019/5/21", "2019-05-21"),
        (20190521, "2019-05-21"),
        ("2019-05-21T12:00+02:00", "2019-05-21T10"),
        ("2019-05", "2019-05-16T12"),
        ("2019", "2019-07-02T12"),
        (2019, "2019-07-02T12"),
        (2019.0, "2019-01-01"),
        ("2019.4", "2019-05-27"),
        (datetime.date(2019, 5, 21), "2019-05-21"),
        (np.datetime64("2019-05-21T10:00:00.000000000"), "2019-05-21T10"),
    ],
)
def test_parse_date(value, expected):
    assert parse_date(value) == np.datetime64(expected)


@pytest.mark.parametrize(
    "value", ["01/02/2019", "2019-13", "", "today", float("nan"), np.datetime64("NaT", "s")]
)
def test_parse_date_refuses(value):
    with pytest.raises(InputError, match="2019-05-21"):
        parse_date(value)
