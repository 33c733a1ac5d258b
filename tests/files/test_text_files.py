"""Text tables as people save them: the right values, or a message that says what to do."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_engsf._errors import InputError
from torch_engsf._files import read_observations

NILE = Path(__file__).parents[2] / "conf" / "data" / "nile.csv"
CLEAN = "year,flow\n1871,1120.5\n1872,\n1874,-963.25\n"
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **options)

    return write_and_read


@pytest.mark.parametrize("options", [{}, {"time": "year", "values": ["volume"]}])
def test_nile(options):
    nile = read_observations(NILE, **options)
    assert (nile.names, nile.time_name, nile.series, nile.sd) == (("volume",), "year", None, None)
    assert nile.y.shape == (1, 100, 1)
    assert_array_equal(nile.times, np.arange(1871, 1971))
    assert_array_equal(nile.y[0, :2, 0], [1120, 1160])
    assert str(nile.labels[0]) == "1871"
    assert str(nile.label([1971.0])[0]) == "1971"


SAME_AS_CLEAN = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "cp1251 title": ("Расход Нила\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "aligned with tabs": CLEAN.replace(",", ",\t"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "year;flow\n1871;1.120,5\n1872;\n1874;-963,25",
    "thousands commas": CLEAN.replace("1120.5", '"1,120.5"'),
    "title": "Nile, at Aswan\n\nExported,2024-01-31\n" + CLEAN,
    "comments": '# gauge 5" wide\n' + CLEAN + "#1875,3\n# the end\n",
    "units": CLEAN.replace("flow\n", "flow\n(a),m3/s\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "header spelling": CLEAN.replace("year,flow", " YEAR , Flow "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "out of order": "flow,year\n-963.25,1874\n1120.5,1871\nNA,1872\n",
    "declared fill": "# missing_value = -999\n" + CLEAN.replace("1872,", "1872,-999.0"),
    "whitespace": "The Nile at Aswan\n year   flow\n 1871  1120.5\n1872  NA\n1874 -9.6325D2\n",
    "savetxt": "# year flow\n1.871e3 1120.5\n1872 nan\n1874 −963.25\n",
    "pandas index": ",year,flow\n0,1871,1120.5\n1,1872,\n2,1874,-963.25\n",
    "notes": 'year,flow,note\n1871,1120.5,"wet,\nvery"\n1872,,\n1874,-963.25,dry\n',
}


@pytest.mark.parametrize("options", [{}, {"time": "year", "values": "flow"}])
@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_untidy_file_reads_like_a_clean_one(read, kind, options):
    data = read(SAME_AS_CLEAN[kind], **options)
    assert [name.lower() for name in data.names] == ["flow"]
    assert_array_equal(data.times, [1871, 1872, 1874])
    assert_array_equal(data.y[0, :, 0], [1120.5, NAN, -963.25])


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ('t,x\n1,"1,120"\n2,963', "row 2, column 'x'.*decimal=", {"decimal": "point"}, [1120, 963]),
        ("t;x\n1;1.120\n2;963", "row 2, column 'x'.*decimal=", {"decimal": "comma"}, [1120, 963]),
        ("t,x\n1,dry\n2,3", "row 2, column 'x'.*fill_value=", {"fill_value": "dry"}, [NAN, 3]),
        ("t,x\n1,2\n2,-999", "row 3, column 'x'.*fill_value=", {"fill_value": -999}, [2, NAN]),
        ("t,x\n1,2\n2,-999", r"fill_value=\[\]", {"fill_value": []}, [2, -999]),
        ("t,x\n1,2\n2,1e999", "row 3, column 'x'.*infinite", {"fill_value": ["inf"]}, [2, NAN]),
        ("t,x\n1,2\n1,4", "row 3, column 't'.*row 2.*duplicates=", {"duplicates": "mean"}, [3]),
        ("t,x\n1,2\n1,4", "data.duplicates", {"duplicates": "last"}, [4]),
        ("t,x,x\n1,2,3\n2,4,5", "'x' is used 2 times", {"values": [2]}, [3, 5]),
        ("a,b\n5,1\n3,2", "time=false", {"time": False}, [5, 3]),
        ("Nile\n1 5\n2 6", "header=false", {"header": False}, [5, 6]),
        ("t,Сток\n1,5".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, [5]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert_array_equal(read(content, **options).y[0, :, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,x\n", "no numbers"),
        ("t,x,y\n1,2,3\n2,4", "row 3 has 2 cells"),
        ("t,x\n1,2\n2,4,5\n3,6\n4,7", "row 3 has 3 cells"),
        ("t,x\n1,2,5\n2,4,5", "row 1 does not name"),
        ('t,x\n1,"2\n2,4\n', "row 2"),
        ("t,x\n1,2\n,4", "row 3, column 't'"),
        ("t,x\n1,2\n2,3\nTotal,5", "row 4, column 't'"),
        ("t,x\n1,inf\n2,3", "row 2, column 'x'"),
        ("t;x\n1;1.5\n2;2,5", "row 3, column 'x'.*decimal="),
        ("1 about\n2 5\n3 6", "row 1, column '1'"),
        ("x\n1\n\n3", "row 3 is empty"),
        ("t,x,x_sd\n1,2,-1", "row 2, column 'x_sd'.*negative"),
        ("t,x,x_sd\n1,2,1\n2,3,", "row 3, column 'x_sd'.*no standard deviation"),
        ("date,x\n2024-01-01,1", "time_unit="),
        ("date,x\n01.2024,1\n02.2024,2", "row 2, column 'date'.*date_format="),
        ("t,x\n1,2\0\0", "NUL"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [{"decimal": "x"}, {"duplicates": 1}, {"encoding": "x"}, {"values": "x"}, {"header": 9}],
)
def test_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=f"data.{next(iter(options))}"):
        read(CLEAN, **options)


def test_files_without_header_or_times(read):
    assert_array_equal(read("0.5 1\n1.5 2\n").times, [0.5, 1.5])
    single = read("NA\n5\n3\n")
    assert_array_equal(single.times, [1, 2, 3])
    assert_array_equal(single.y.ravel(), [NAN, 5, 3])


def test_count_of_missing_values_is_no_fill_value(read):
    assert_array_equal(read("# missing values: 0\nt,x\n1,0\n").y, [[[0]]])


def test_series_share_the_union_of_times(read):
    text = "well;t;x;x_sd\nSüd;2;1,5;0,1\n#10;1;2;0,2\n#2;3;;0,3\nSüd;1;4;0,4\n"
    data = read(text.encode("cp1252"), series="Well")
    assert (data.series, data.series_name, data.names) == (("#2", "#10", "Süd"), "well", ("x",))
    assert_array_equal(data.y[..., 0], [[NAN] * 3, [2, NAN, NAN], [4, 1.5, NAN]])
    assert_array_equal(data.sd[..., 0], [[NAN] * 3, [0.2, NAN, NAN], [0.4, 0.1, NAN]])
    assert_array_equal(data.present, [[0, 0, 1], [1, 0, 0], [1, 1, 0]])


def test_mean_of_duplicates_has_a_smaller_sd(read):
    data = read("t,x,e\n1,2,3\n1,4,4\n2,,\n", sd="e", duplicates="mean")
    assert_allclose(data.sd.ravel(), [2.5, NAN])


def test_size_limit_covers_the_file_and_the_padding(read):
    with pytest.raises(InputError, match=r"the file takes.*max_megabytes"):
        read(CLEAN, max_megabytes=1e-5)
    with pytest.raises(InputError, match=r"padded.*max_megabytes"):
        read("series,t,x\n" + "".join(f"{i},{i},1\n" for i in range(500)), max_megabytes=1)


@pytest.mark.parametrize(
    "spelling",
    [
        ("2024-01-31", "2024-02-02"),
        ("31/01/2024", "02/02/2024"),
        ("1/31/2024", "2/2/2024"),
        ("31.01.2024", "2.2.2024"),
        ("2024/01/31", "2024-02-02 00:00"),
        ("31-Jan-2024", '"February 2, 2024"'),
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
