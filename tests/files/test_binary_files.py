"""NumPy, xlsx, NetCDF, MATLAB, Parquet and compressed files."""

import bz2
import datetime
import gzip
import lzma
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from torch_engsf._errors import InputError
from torch_engsf._files import read_observations

Y = np.array([5.0, 1, 4, 2, np.nan, 0, 7, 3, 9, 8, 6, 2]).reshape(2, 3, 2)
DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-05"], dtype="M8[ns]")


@pytest.mark.parametrize("array", [Y, Y[0], Y[0, :, 0], Y.astype(">f4")])
def test_npy_holds_values(tmp_path, array):
    np.save(tmp_path / "y.npy", array)
    data = read_observations(tmp_path / "y.npy")
    assert_array_equal(data.y.reshape(array.shape), array)
    assert_array_equal(data.times, [1, 2, 3])


def test_npy_with_a_rising_column_is_ambiguous(tmp_path):
    np.save(tmp_path / "y.npy", [[1871, 5], [1872, 3], [1874, 4]])
    with pytest.raises(InputError, match="time=0 or time=false"):
        read_observations(tmp_path / "y.npy")
    assert_array_equal(read_observations(tmp_path / "y.npy", time=0).times, [1871, 1872, 1874])


@pytest.mark.parametrize("options", [{}, {"time": "times", "values": "y", "sd": "sd"}])
def test_npz(tmp_path, options):
    np.savez(tmp_path / "y.npz", times=DAYS, y=Y, sd=Y + 1, version=1)
    data = read_observations(tmp_path / "y.npz", time_unit="day", **options)
    assert_array_equal(data.times, [0, 1, 4])
    assert_array_equal(data.y, Y)
    assert_array_equal(data.sd, Y + 1)


def test_npz_arrays_must_agree(tmp_path):
    np.savez(tmp_path / "y.npz", t=[1, 2, 3], y=Y, grid=np.zeros(7))
    with pytest.raises(InputError, match=r"grid \(7,\).*values="):
        read_observations(tmp_path / "y.npz")
    assert_array_equal(read_observations(tmp_path / "y.npz", values="y").y, Y)


def test_pickles_are_refused(tmp_path):
    objects = np.array([{}], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", y=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Y))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="could run code"):
            read_observations(path)


@pytest.mark.parametrize(("length", "message"), [(10**12, "max_megabytes"), (10, "cut short")])
def test_npy_header_that_claims_too_much(tmp_path, length, message):
    with (tmp_path / "y.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=message):
        read_observations(tmp_path / "y.npy")


def test_size_limit_counts_unpacked_bytes(tmp_path):
    np.savez_compressed(tmp_path / "y.npz", y=np.zeros(200_000))
    with pytest.raises(InputError, match="unpacked"):
        read_observations(tmp_path / "y.npz", max_megabytes=1)


def test_path_must_be_a_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_observations(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a regular file"):
        read_observations(tmp_path)


def save_workbook(path, **sheets):
    workbook = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def test_xlsx(tmp_path):
    days = [datetime.date(2024, 1, day) for day in (1, 2, 5)]
    rows = [["Wells"], [], ["Date", "x"], *zip(days, [1.125, "#N/A", 3], strict=True)]
    path = save_workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows)
    data = read_observations(path, time_unit="day")
    assert_array_equal(data.times, [0, 1, 4])
    assert_array_equal(data.y.ravel(), [1.125, np.nan, 3])


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "formula"), ("#DIV/0!", "fill_value")])
def test_xlsx_cell_without_a_value_is_not_missing(tmp_path, cell, message):
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "x"], [1, 2], [2, cell]])
    with pytest.raises(InputError, match=f"row 3, column 'x'.*{message}"):
        read_observations(path)


def test_xlsx_with_several_sheets_of_data(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", a=[["t", "x"], [1, 2]], b=[["t", "x"], [1, 3]])
    with pytest.raises(InputError, match="sheet='a' or sheet='b'"):
        read_observations(path)
    assert read_observations(path, sheet="b").y.item() == 3


def test_missing_extra_is_named(tmp_path, monkeypatch):
    path = save_workbook(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"'files' extra: pip install .*openpyxl"):
        read_observations(path)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf(tmp_path, file_format):
    path = tmp_path / "a.nc"
    variables = {"x": (("time", "depth", "well"), Y.transpose(1, 2, 0))}
    dataset = pytest.importorskip("xarray").Dataset(variables, {"time": DAYS, "well": ["a", "b"]})
    dataset.to_netcdf(path, format=file_format, encoding={"x": {"_FillValue": -1.0}})
    data = read_observations(path, series="well", time_unit="day")
    assert (data.series, data.names) == (("a", "b"), ("x_0", "x_1"))
    assert_array_equal(data.times, [0, 1, 4])
    assert_array_equal(data.y, Y)

    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(InputError, match="cut short"):
        read_observations(path, series="well", time_unit="day")


@pytest.mark.parametrize(("calendar", "times"), [("standard", [0, 2]), ("360_day", [24, 72])])
def test_netcdf_dates_before_1677(tmp_path, calendar, times):
    time = ("time", [24, 72], {"units": "hours since 1600-01-01", "calendar": calendar})
    dataset = pytest.importorskip("xarray").Dataset({"x": ("time", [5, 6])}, {"time": time})
    dataset.to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read_observations(tmp_path / "a.nc", time_unit="day").times, times)


def test_netcdf_size_is_checked_before_loading(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**9)
        file.createVariable("time", "f8", ("time",), zlib=True)
    with pytest.raises(InputError, match="max_megabytes"):
        read_observations(tmp_path / "a.nc")


def test_a_misspelled_name_lists_the_arrays_left_out(tmp_path):
    np.savez(tmp_path / "a.npz", time=[0, 1], level=[1, 2], temp=[3, 4])
    variables = {"level": ("time", [1, 2]), "temp": ("time", [3, 4])}
    pytest.importorskip("xarray").Dataset(variables, {"time": [0, 1]}).to_netcdf(tmp_path / "a.nc")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="only 'time', 'level', 'temp'"):
            read_observations(path, values="levl")


def open_zipped(path, mode):
    return zipfile.ZipFile(path, mode[0], zipfile.ZIP_DEFLATED)


@pytest.mark.parametrize("open_packed", [gzip.open, bz2.open, lzma.open, open_zipped])
def test_compressed_files(tmp_path, open_packed):
    path = tmp_path / "a"
    with open_packed(path, "wb") as file:
        text = b"t,x\n1,5\n2,6\n" + b"# padding\n" * 2000
        file.writestr("a.csv", text) if open_packed is open_zipped else file.write(text)
    assert_array_equal(read_observations(path).y.ravel(), [5, 6])
    with pytest.raises(InputError, match=r"unpacked.*max_megabytes"):
        read_observations(path, max_megabytes=0.01)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="cut short"):
        read_observations(path)


@pytest.mark.parametrize(("in_struct", "compress"), [(False, True), (True, False)])
def test_matlab(tmp_path, in_struct, compress):
    variables = {"t": [0.0, 1, 4], "y": Y[0].T if compress else Y[0], "units": "m", "depth": 3}
    content = {"well": variables} if in_struct else variables
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=compress)
    data = read_observations(tmp_path / "a.mat")
    assert_array_equal(data.times, [0, 1, 4])
    assert_array_equal(data.y[0], Y[0])


def test_damaged_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"y": Y})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[-Y.nbytes - 8] = 200  # the type of the numbers
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_observations(tmp_path / "a.mat")


def test_matlab_size_is_checked_before_loading(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"y": np.zeros(200_000)}}, do_compression=True)
    with pytest.raises(InputError, match=r"unpacked.*max_megabytes"):
        read_observations(tmp_path / "a.mat", max_megabytes=1)


@pytest.mark.parametrize(
    ("index", "times", "first"),
    [
        (pd.DatetimeIndex(DAYS), [0, 1, 4], "2024-01-01"),
        (pd.DatetimeIndex(DAYS, tz="+01:00"), [0, 1, 4], "2023-12-31T23:00:00Z"),
        (pd.Index([day.date() for day in pd.DatetimeIndex(DAYS)]), [0, 1, 4], "2024-01-01"),
        (pd.RangeIndex(1871, 1877, 2, name="year"), [1871, 1873, 1875], 1871),
    ],
)
def test_parquet(tmp_path, index, times, first):
    columns = {"x": pd.array([1, None, 3], "Int64"), "y": np.float32([-9.9, 2, 1])}
    frame = pd.DataFrame(columns | {"series": pd.Categorical(["a"] * 3)}, index)
    frame.to_parquet(tmp_path / "a.parquet")
    data = read_observations(tmp_path / "a.parquet", time_unit="day", fill_value=-9.9)
    assert (data.times.tolist(), data.labels[0], data.series) == (times, first, ("a",))
    assert_array_equal(data.y[0].T, [[1, np.nan, 3], [np.nan, 2, 1]])


def test_parquet_limits(tmp_path):
    pd.DataFrame({"x": np.zeros(200_000)}).to_parquet(tmp_path / "a")
    with pytest.raises(InputError, match="max_megabytes"):
        read_observations(tmp_path / "a", max_megabytes=1)
    pd.DataFrame({"t": [1], "x": [2], "profile": [[3, 4]]}).to_parquet(tmp_path / "a")
    with pytest.raises(InputError, match=r"'profile'.*values="):
        read_observations(tmp_path / "a")
    assert read_observations(tmp_path / "a", values="x").y.item() == 2
