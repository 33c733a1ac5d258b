"""MATLAB files up to version 7: variables and the fields of structs, as named arrays."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from torch_engsf._errors import InputError
from torch_engsf._files.formats.arrays import Arrays, table_from_variables
from torch_engsf._files.options import Options
from torch_engsf._files.table import Table

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_matlab(path: Path, options: Options) -> Table:
    from scipy.io import loadmat

    options.check_bytes(_unpacked_size(path.read_bytes()), "the unpacked file")
    with path.open("rb") as file:
        return table_from_variables(_arrays(loadmat(file, simplify_cells=True)), options)


def _unpacked_size(content: bytes) -> int:
    """Each variable starts with its type and its size, and so does a compressed one's content."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    total, position = 0, _HEADER_BYTES
    while position < len(content):
        kind, size = tag.unpack_from(content, position)
        start, position = position + tag.size, position + tag.size + size
        if kind == _COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(content[start:position], tag.size))
        total += size
    return total


def _arrays(variables: dict[str, Any], prefix: str = "") -> Arrays:
    arrays: Arrays = {}
    for name, value in variables.items():
        if name == "__function_workspace__":  # where the content of objects is kept
            raise InputError(
                "it holds MATLAB objects, such as a table or datetime. Save plain arrays, or "
                "write a CSV with writetable."
            )
        if isinstance(value, dict):
            has_clash = bool(value.keys() & (variables.keys() | arrays.keys()))
            arrays |= _arrays(value, f"{prefix}{name}." if has_clash else prefix)
        elif not name.startswith("__") and np.size(value):
            arrays[prefix + name] = np.asarray(value)
    return arrays
