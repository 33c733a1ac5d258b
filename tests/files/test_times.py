"""Which column is the time, and what its cells mean."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_engsf._errors import InputError
from torch_engsf._files import time_of


@pytest.mark.parametrize(
    "spelling",
    [
        ("2024-01-31", "2024-02-02"),
        ("31/01/2024", "02/02/2024"),
        ("1/31/2024", "2/2/2024"),
        ("31.01.2024", "2.2.2024"),
        ("2024/01/31", "2024-02-02 00:00"),
        ("31-Jan-2024", '"February 2, 2024"'),
        ("20240131T0000", "2024-02-02T00"),
        ("2024-1-31 0:00:00.0", "2 feb 2024"),
        ("1/31/2024 12:00 AM", "2/2/2024 0:00"),
    ],
)
def test_date_spellings(read, spelling):
    data = read("date,x\n{},1\n{},2\n".format(*spelling), time_unit="hours")
    assert_array_equal(data.times, [0, 48])
    assert list(data.labels) == ["2024-01-31", "2024-02-02"]
    assert list(data.label([72])) == ["2024-02-03"]
    assert list(data.label([73.5])) == ["2024-02-03T01:30:00"]


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (("01/02/2024", "03/02/2024"), {"day_first": True}),
        (("02/01/2024", "02/03/2024"), {"day_first": False}),
        (("01/02/24", "03/02/24"), {"date_format": "%d/%m/%y"}),
        (("20240201", "20240203"), {"date_format": "%Y%m%d"}),
        (("45323", "45325"), {"date_format": "excel"}),
        (("2024-032", "2024-034"), {"date_format": "%Y-%j"}),
    ],
)
def test_ambiguous_dates(read, dates, options):
    text = "date,x\n{},1\n{},2\n".format(*dates)
    with pytest.raises(InputError, match=f"row 2, column 'date'.*{next(iter(options))}="):
        read(text, time_unit="day")
    assert list(read(text, time_unit="day", **options).labels) == ["2024-02-01", "2024-02-03"]


def test_time_zones(read):
    text = "time,x\n2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2\n"
    data = read(text, time_unit="hour")
    assert_array_equal(data.times, [0, 1])
    assert data.labels[0] == "2024-03-31T00:00:00Z"
    with pytest.raises(InputError, match=r"row 3.*time zone"):
        read(text.replace("+02:00", ""), time_unit="hour")


def test_date_and_time_of_day_in_two_columns(read):
    text = "date time x\n2024-01-31 23:00 1\n2024-02-01 01:30 2\n"
    assert_array_equal(read(text, time=["date", "time"], time_unit="hour").times, [0, 2.5])


@pytest.mark.parametrize(
    ("dates", "unit", "following"),
    [
        (("2024-01", "2024-02"), "month", "2024-03-01"),
        (("2024-02-29", "2024-03-31"), "month", "2024-04-30"),
        (("1600-07-15", "1601-07-15"), "year", "1602-07-15"),
    ],
)
def test_calendar_units_give_whole_steps(read, dates, unit, following):
    data = read("date,x\n{},1\n{},2\n".format(*dates), time_unit=unit)
    assert_array_equal(data.times, [0, 1])
    assert list(data.label([0, 1, 2])) == [*data.labels, following]


@pytest.mark.parametrize(
    ("dates", "options", "first"),
    [
        (("1600-02-29", "1600-03-01"), {}, "1600-02-29"),
        (("30.04.1600", "01.05.1600"), {}, "1600-04-30"),
        (("0622-07-15", "0622/07/16"), {}, "0622-07-15"),
        (("1600 60", "1600 61"), {"date_format": "%Y %j"}, "1600-02-29"),
        (("2500-01-01", "2 Jan 2500"), {}, "2500-01-01"),
        (("31/01/2024 1:00:00.25", "01/02/2024 1:00:00.250"), {}, "2024-01-31T01:00:00.250"),
        (("31/01/2024 01:00 +01:00", "2024-02-01 00:00 UTC"), {}, "2024-01-31T00:00:00Z"),
        (("1700000000", "1700086400"), {"date_format": "unix"}, "2023-11-14T22:13:20Z"),
    ],
)
def test_dates_a_day_apart(read, dates, options, first):
    data = read("date,x\n{},1\n{},2\n".format(*dates), time_unit="day", **options)
    assert (data.times.tolist(), data.labels[0]) == ([0, 1], first)


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (("2023-02-28", "2023-02-29"), {}),
        (("30/04/2024", "31/04/2024"), {}),
        (("30/04/2024", "01/05/24"), {}),
        (("20240430", "20240431"), {"date_format": "%Y%m%d"}),
        (("04302024", "04312024"), {"date_format": "%m%d%Y"}),
        (("2024Q4", "2024Q5"), {}),
        (("01/01/69", "01/01/68"), {"date_format": "%d/%m/%y"}),
    ],
)
def test_impossible_dates(read, dates, options):
    with pytest.raises(InputError, match="row 3, column 'date'"):
        read("date,x\n{},1\n{},2\n".format(*dates), time_unit="day", **options)


@pytest.mark.parametrize(
    ("names", "first", "second", "labels"),
    [
        ("year,quarter", "2020,2", "2021,1", ["2020-04-01", "2021-01-01"]),
        ("Qtr,Yr", "2,2020", "1,2021", ["2020-04-01", "2021-01-01"]),
        ("year,period", "2020,Q2", "2021,Q1", ["2020-04-01", "2021-01-01"]),
        ("period", "2020-Q2", "Q1 2021", ["2020-04-01", "2021-01-01"]),
        ("period", "2020M04", "2021M01", ["2020-04-01", "2021-01-01"]),
        ("period", "2020-W02", "2020-W53", ["2020-01-06", "2020-12-28"]),
        ("year,month", "2020.0,4", "2021.0,1", ["2020-04-01", "2021-01-01"]),
        ("year,month", "2020,Apr", "2021,January", ["2020-04-01", "2021-01-01"]),
        ("year,doy", "2020,2", "2020,5", ["2020-01-02", "2020-01-05"]),
        ("year,day", "2020,2", "2020,5", ["2020-01-02", "2020-01-05"]),
        ("year,day,month", "2020,2,1", "2020,5,1", ["2020-01-02", "2020-01-05"]),
        ("month,day,year", "1,2,2020", "1,5,2020", ["2020-01-02", "2020-01-05"]),
        ("YY,MM,DD,hh,mm", "2020,1,2,0,0", "2020,1,5,0,0", ["2020-01-02", "2020-01-05"]),
        ("a,b,c,d", "2020,1,2,0", "2020,1,5,0", ["2020-01-02", "2020-01-05"]),
        ("date,hour", "2020-01-02,0", "2020-01-05,0", ["2020-01-02", "2020-01-05"]),
    ],
)
def test_parts_of_a_date(read, names, first, second, labels):
    data = read(f"{names},x\n{first},5\n{second},6\n", time=names.split(","), time_unit="day")
    assert list(data.labels) == labels


def test_quarters_are_a_quarter_of_a_year(read):
    text = "year,quarter,x\n2020,3,5\n2020,4,6\n2021,1,7\n"
    assert_allclose(read(text, time=[0, 1], time_unit="year").times, [0, 0.25, 0.5])
    assert_allclose(read(text, time=[0, 1], time_unit="quarter").times, [0, 1, 2])


@pytest.mark.parametrize(
    ("text", "time", "form", "last"),
    [
        ("2020 3 5\n2020 4 6\n2021 2 7", [0, 1], "%Y %q", "2021-04-01"),
        ("year,season,x\n2020,1,5\n2020,2,6", [0, 1], "%Y %q", "2020-04-01"),
        ("t,x\n2020-4,5\n2021-2,6", 0, "%Y-%q", "2021-04-01"),
        ("t,x\n2020.4,5\n2021.2,6", 0, "%Y.%q", "2021-04-01"),
        ("t,x\n2020.12,5\n2021.02,6", 0, "%Y.%m", "2021-02-01"),
        ("year,week,x\n2020,1,5\n2020,2,6", [0, 1], "%G %V", "2020-01-06"),
        ("d,t,x\n5/9/21,0:00:00,5\n5/14/21,0:00:00,6", [0, 1], "%m/%d/%y %H:%M:%S", "2021-05-14"),
        ("timestamp,x\n45321.5,5\n45323,6", 0, "excel", "2024-02-01T00:00:00"),
        ("YY,MM,x\n98,1,5\n98,2,6", [0, 1], "%y %m", "1998-02-01"),
        ("t,x\n1700000000,5\n1700086400,6", 0, "unix", "2023-11-15T22:13:20Z"),
    ],
)
def test_unclear_dates_name_their_format(read, text, time, form, last):
    with pytest.raises(InputError, match=f"date_format='?{form}"):
        read(text, time=time, time_unit="day")
    assert read(text, time=time, time_unit="day", date_format=form).labels[-1] == last


@pytest.mark.parametrize(("name", "last"), [("minute", "20"), ("clock", "1200")])
def test_a_number_after_a_date_need_not_be_an_hour(read, name, last):
    with pytest.raises(InputError, match="may not be the hour"):
        read(f"date,{name},x\n2020-01-01,15,5\n2020-01-01,{last},6", time=[0, 1], time_unit="h")


def test_an_unused_column_that_rises_rivals_a_counter(read):
    with pytest.raises(InputError, match="'n', 'secs' could hold the times"):
        read("n,secs,x\n1,0.5,5\n2,0.7,4\n", values="x")


@pytest.mark.parametrize(
    "text", ["year,Jan,Feb,Mar\n1990,1,2,3", "series,area,day1,day2\nA,10,1,2\nB,20,3,4"]
)
def test_other_tables_with_a_column_for_each_time(read, text):
    with pytest.raises(InputError, match="across the header"):
        read(text)
    assert read(text, time=0 if text[0] == "y" else 1, values=[2, 3]).y.shape[2] == 2


def test_two_digit_year_is_named(read):
    with pytest.raises(InputError, match=r"two-digit year.*'%d-%b-%y'"):
        read("date,x\n13-May-99,1\n", time_unit="day")


@pytest.mark.parametrize("index", ["", "Unnamed: 0", "id", "k", "step"])
def test_a_row_counter_gives_way_to_dates(read, index):
    text = f"{index},sampled,x\n0,2021-03-01,5\n1,2021-03-02,4\n2,2021-03-15,6\n"
    data = read(text, time_unit="day")
    assert (data.times.tolist(), data.names) == ([0, 1, 14], ("x",))
    with pytest.raises(InputError, match="'sampled' holds dates"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        ",Jahr,x\n0,1901,5\n1,1910,4\n2,1911,6",
        "k,elapsed_s,x\n1,0.5,5\n2,0.7,4\n3,2,6",
        "1 1901 5\n2 1910 4\n3 1911 6",
        "site,sampled,x\n7,2021-03-01,5\n8,2021-03-02,4",
        ",Jahr,x\n0,1911,5\n1,1910,4\n2,1901,6",
        ",clock,x\n0,12:00:01,5\n1,12:00:05,4",
        ",stamp,x\n0,Mon 1 Mar 2021,5\n1,Mon 8 Mar 2021,4",
        "lat,x\n10.5,5\n11.5,4",
    ],
)
def test_a_rising_first_column_is_not_enough(read, text):
    with pytest.raises(InputError, match="time=NAME"):
        read(text)


@pytest.mark.parametrize("text", [",x\n0,5\n1,6\n", "k,x,y\n0,5,1\n1,6,2\n"])
def test_a_row_counter_serves_where_nothing_else_could(read, text):
    assert read(text).times.tolist() == [0, 1]


@pytest.mark.parametrize(
    "dates", ["3/1/21,3/2/21,3/3/21", "1990,1991,1992", "2020Q1,2020Q2,2020Q3"]
)
@pytest.mark.parametrize("place", [("", ""), ("Height,", "3,")])
def test_dates_across_the_header(read, dates, place):
    text = f"Region,{place[0]}{dates}\nA,{place[1]}1,2,3\nB,{place[1]}4,5,6\n"
    with pytest.raises(InputError, match="across the header"):
        read(text, series="Region", time_unit="day")


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-04-30", "2024-05-31", "2024-06-15", "2024-06-30"],
        ["2024-04-30", "2024-06-30", "2024-07-30", "2024-08-31"],
        ["2021-02-28", "2022-02-28", "2024-02-28"],
    ],
)
@pytest.mark.parametrize("unit", ["day", "month"])
def test_appended_rows_leave_earlier_times_alone(read, dates, unit):
    rows = ["date,x", *(f"{date},1" for date in dates)]
    times = read("\n".join(rows), time_unit=unit).times
    for count in range(1, len(dates)):
        assert_array_equal(read("\n".join(rows[: count + 1]), time_unit=unit).times, times[:count])


def test_time_of_a_date(read):
    data = read("date,x\n31/01/2024,1\n02/02/2024,2\n", time_unit="day")
    given = ["2024-01-30", "2024-02-01T12:00", "01/02/2024"]
    assert [time_of(data, date) for date in given] == [-1, 1.5, 1]
    for date, message in [("soon", "no clear date"), ("2024-01-30T00:00Z", "time zone")]:
        with pytest.raises(InputError, match=message):
            time_of(data, date)
    with pytest.raises(InputError, match="are numbers"):
        time_of(read("t,x\n1,2\n"), "2024-01-30")


def test_labels_survive_copying(read):
    data = read("date,x\n2024-01-31,1\n", time_unit="day")
    for copy in (pickle.loads(pickle.dumps(data)), dataclasses.replace(data, y=np.zeros(1))):
        assert list(copy.labels) == ["2024-01-31"]
