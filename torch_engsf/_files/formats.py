"""Tells a file's format from its first bytes, and guards the opening of it."""

import importlib
import zipfile
from pathlib import Path

from torch_engsf._errors import InputError
from torch_engsf._files.arrays import read_npy, read_npz
from torch_engsf._files.excel import read_xlsx
from torch_engsf._files.netcdf import read_netcdf
from torch_engsf._files.options import Options, setting
from torch_engsf._files.table import Table
from torch_engsf._files.text import read_text

_SAVE_AGAIN = "Save the data as CSV, NPY, NPZ, xlsx or NetCDF."
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel workbook",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "a compressed file that needs unpacking",
    (b"PAR1",): "a Parquet file",
}


def load_table(path: Path, options: Options) -> Table:
    """The file's columns, not yet interpreted."""
    try:
        if not path.is_file():
            problem = "this is not a regular file" if path.exists() else "there is no such file"
            raise InputError(f"{problem}; {setting('path', 'FILE')}.")
        options.check_bytes(path.stat().st_size, "the file")
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path and its permissions.") from error

    for signatures, kind in _REFUSED.items():
        if start.startswith(signatures):
            raise InputError(f"this is {kind}. {_SAVE_AGAIN}")
    if not start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06", *_NETCDF)):
        return read_text(path.read_bytes(), options)
    try:
        return _load_binary(path, start, options)
    except InputError:
        raise
    except Exception as error:  # the libraries have no common error for a damaged file
        raise InputError(f"the file is damaged or cut short ({error}). Save it again.") from error


def _load_binary(path: Path, start: bytes, options: Options) -> Table:
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, options)
    if start.startswith(_NETCDF):
        _require_extra("NetCDF", "xarray", "netCDF4")
        return read_netcdf(path, options)
    with zipfile.ZipFile(path) as archive:
        options.check_bytes(sum(item.file_size for item in archive.infolist()), "the unpacked file")
        if "xl/workbook.xml" in archive.namelist():
            _require_extra("xlsx", "openpyxl")
            return read_xlsx(path, options)
        if all(name.endswith(".npy") for name in archive.namelist()):
            return read_npz(archive, options)
    raise InputError(f"this archive is neither NPZ nor xlsx. {_SAVE_AGAIN}")


def _require_extra(kind: str, *modules: str) -> None:
    try:
        for module in modules:
            importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {kind} needs the 'files' extra: pip install xarray netCDF4 openpyxl."
        ) from error
