"""NPY and NPZ files, and the laying out of arrays as a table."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from torch_engsf._errors import InputError
from torch_engsf._files.options import Options, as_list, setting
from torch_engsf._files.table import Table, is_time_name, name_key

Arrays = dict[str, NDArray[Any]]


def read_npy(path: Path, options: Options) -> Table:
    with path.open("rb") as file:
        return _table_from_one_array("y", _read_array(file, options), options)


def read_npz(archive: zipfile.ZipFile, options: Options) -> Table:
    arrays = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            arrays[member.removesuffix(".npy")] = _read_array(file, options)
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len(arrays) == 1:
        return _table_from_one_array(*arrays.popitem(), options)
    if options.values is not None:
        requested = requested_keys(options)
        arrays = {
            name: array
            for name, array in arrays.items()
            if name_key(name) in requested
            or (options.time is None and is_time_name(name))
            or any(key.startswith(name_key(name)) for key in requested if array.ndim > 1)
        } or arrays
    return table_from_arrays(arrays, options)


def requested_keys(options: Options) -> set[str]:
    """Every name that the options ask for."""
    choices = (options.time, options.values, options.series, options.sd)
    return {name_key(name) for choice in choices for name in as_list(choice)}


def _read_array(file: IO[bytes], options: Options) -> NDArray[Any]:
    """Check the header first, since NumPy allocates whatever it claims."""
    is_version_1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which could run code. Save arrays of numbers, "
            "text or datetime64 instead."
        )
    size = math.prod(shape) * max(dtype.itemsize, 8)
    options.check_bytes(size, f"an array of shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _table_from_one_array(name: str, array: NDArray[Any], options: Options) -> Table:
    if array.dtype.names:
        return table_from_arrays({field: array[field] for field in array.dtype.names}, options)
    return replace(table_from_arrays({name: array}, options), bare_array=True)


def table_from_arrays(
    arrays: Arrays, options: Options, series: tuple[str, NDArray[Any]] | None = None
) -> Table:
    """One row per series and time, from arrays of shape (T,), (T, n) or (batch, T, n).

    Args:
        arrays: The arrays by name.
        options: For the size limit.
        series: The name of the batch axis and its (batch,) labels; by default 0, 1, ...
    """
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
    mismatch = InputError(
        f"the arrays ({shapes}) must have the shape (T,), (T, n) or (batch, T, n), with one T and "
        f"no empty axis. To choose among them, {setting('values', '[NAME,...]')}."
    )
    if not arrays or any(not 1 <= array.ndim <= 3 or not array.size for array in arrays.values()):
        raise mismatch
    blocks = {
        name: array.reshape(1, -1, 1) if array.ndim == 1 else array.reshape(-1, *array.shape[-2:])
        for name, array in arrays.items()
    }
    batch, length = (max(block.shape[axis] for block in blocks.values()) for axis in (0, 1))
    if any(block.shape[:2] not in ((1, length), (batch, length)) for block in blocks.values()):
        raise mismatch
    options.check_cells(batch * length * sum(b.shape[2] for b in blocks.values()), "the table")

    names: list[str] = []
    groups, frames = {}, []
    for name, block in blocks.items():
        width = block.shape[2]
        if width > 1:
            groups[name_key(name)] = list(range(len(names), len(names) + width))
        names += [name] if width == 1 else [f"{name}_{i}" for i in range(width)]
        frames.append(_frame(name, np.broadcast_to(block, (batch, length, width))))
    if series is None and batch > 1:
        series = "series", np.arange(batch)
    if series is not None:
        names.append(series[0])
        frames.append(_frame(series[0], np.repeat(series[1], length).reshape(batch, length, 1)))
    cells = pd.concat(frames, axis=1, ignore_index=True)
    return Table(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), names, groups)


def _frame(name: str, block: NDArray[Any]) -> pd.DataFrame:
    rows = block.reshape(-1, block.shape[2])
    if rows.dtype.kind in "SUO":
        text = np.char.decode(rows, "utf-8", "replace") if rows.dtype.kind == "S" else rows
        return pd.DataFrame(np.char.strip(text.astype(str)), dtype=object)
    if rows.dtype.kind not in "biufM":
        raise InputError(f"{name!r} has the type {rows.dtype}. Save it as real numbers or dates.")
    return pd.DataFrame(rows.astype(rows.dtype.newbyteorder("=")))
