"""Text tables as people save them: the right values, or a message that says what to do."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_engsf._errors import InputError
from torch_engsf._files import describe, read_observations

NILE = Path(__file__).parents[2] / "conf" / "data" / "nile.csv"
CLEAN = "year,flow\n1871,1120.5\n1872,\n1874,-963.25\n"
LONG = "t,x,note\n" + "".join(f"{t},1,\n" for t in range(2000))
NAN = np.nan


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
    "stray trailing separators": CLEAN.replace("1872,", "1872,,,"),
    "percent comments": "% Nile\n% year, flow\n 1871 1120.5\n1872 NA\n% gap\n1874 -963.25\n",
    "commented names and units": "#year flow\n#yr m3/s\n1871 1120.5\n1872 NA\n1874 -963.25\n",
    "format row": CLEAN.replace("flow\n", "flow\n4d,14n\n").replace(",", "\t"),
    "R": '"year" "flow"\n"1" 1871 1120.5\n"2" 1872 NA\n"7" 1874 -963.25\n',
    "R with commas": '"year","flow"\n"a",1871,1120.5\n"b",1872,NA\n"c",1874,-963.25\n',
    "R without quotes": "year\tflow\n1\t1871\t1120.5\n2\t1872\tNA\n3\t1874\t-963.25\n",
    "index saved twice": ",Unnamed: 0,year,flow\n0,0,1871,1120.5\n1,1,1872,\n2,2,1874,-963.25\n",
    "full-width digits": CLEAN.replace("87", "８７").replace("0.", "０．"),
    "other marks": "! Nile\n; year flow\n1871 1120.5\n1872 NA\n1874 -963.25\n",
    "counter": "#,year,flow\n1,1871,1120.5\n2,1872,\n3,1874,-963.25\n",
    "blank before quotes": 'year, flow\n1871, "1,120.5"\n1872, ""\n1874, "-963.25"\n',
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
        ("t,x\n1,2\n2,<0.5", "row 3, column 'x'.*below a detection limit.*biases.*upward"),
        ("t,x\n1,2\n2,n.d.", "below a detection limit"),
        ("t,x\n1,2\n2,>80", "above a detection limit.*downward"),
        pytest.param(LONG + '2000,1,"wet\n2001,1,\n', "row 2002", id="late open quote"),
        pytest.param(LONG + "\n# end\n2000,1", "row 2004 has 2 cells", id="late short row"),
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


def test_a_huge_table_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.delattr("pyarrow.csv.read_csv")
    with pytest.raises(InputError, match=r"the table takes.*max_megabytes"):
        read("a,b,c\n" + "1,2,3\n" * 65_000, max_megabytes=1)


def test_numbers_are_rounded_as_python_rounds_them(read):
    numbers = np.random.default_rng(0).lognormal(0, 20, 500).tolist()
    assert read("x\n" + "\n".join(map(repr, numbers))).y.ravel().tolist() == numbers


def test_names_that_look_like_comments(read):
    assert read("% cover,t\n5,1\n").names == ("% cover",)
    assert read("% t,x\n1,5\n").time_name == "t"
    assert read("# t x\n3 5 1\n4 6 1\n").times.tolist() == [3, 4]


def test_a_commented_header_can_be_chosen(read):
    text = "#a b\n#c d\n1 5\n2 6\n"
    assert (read(text).names, read(text, header=1).names) == (("d",), ("b",))
    buoy = "#YY MM DD hh mm PRES WVHT\n#yr mo dy hr mn hPa m\n2024 06 01 00 00 1013 1.5\n"
    assert read(buoy, time=range(5), time_unit="hour").names == ("PRES", "WVHT")


@pytest.mark.parametrize("twin", ["North 1", "north_1", "north  1", "north1", "nörth 1"])
def test_series_that_are_spelled_in_two_ways(read, twin):
    with pytest.raises(InputError, match="one series") as error:
        read(f"series,t,x\nnorth 1,1,5\n{twin},2,6\nnorth 1,3,7\n")
    assert "'north 1'" in str(error.value)
    assert repr(twin) in str(error.value)


def test_series_with_the_same_times_may_differ_by_case(read):
    assert read("series,t,x\na,1,5\nA,1,6\na,2,7\nA,2,8\n").series == ("A", "a")


def test_rows_are_counted_within_each_series(read):
    data = read("series,x\nb,5\na,6\nb,7\n", time=False)
    assert_array_equal(data.y[..., 0], [[6, NAN], [5, 7]])


def test_the_reading_is_described(read):
    text = "date,x,x_sd,note\n2024-01-05,-999,,dry\n2024-01-07,2,,\n"
    assert describe(read(text, time_unit="d", fill_value=-999, missing_sd=0.5)) == [
        "time: 'date', 2 dates from 2024-01-05 to 2024-01-07, in days since the first",
        "values: 'x'; sd: 'x_sd'; not used: 'note'",
        "gaps: 1 of 2 values are missing; -999 marks 1 in 'x'; 1 in 'x' take the sd 0.5",
    ]


def test_importing_the_library_loads_no_reader():
    check = "import sys, torch_engsf; sys.exit(len({'pandas', 'pyarrow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
