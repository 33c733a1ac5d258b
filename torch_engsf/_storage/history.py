"""Series that grow on the disk, not in memory: one file each, in the order of time."""

import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from torch_engsf._storage.files import damaged

_BLOCK = 2**23  # bytes read at once


class Layout(TypedDict):
    """What a series' file holds: `length` entries, each an array `(runs, ...)` of `shape`."""

    dtype: str
    shape: list[int]
    length: int
    crc32: int


class History:
    """The series in `folder`. Whatever lies past their `layouts` is not part of them."""

    def __init__(self, folder: Path, layouts: dict[str, Layout]) -> None:
        self._folder, self.layouts = folder, layouts

    def verify(self) -> None:
        """Refuse files that are not what was written."""
        for name, layout in self.layouts.items():
            path, size, checksum = self._path(name), self._size(name), 0
            if not path.is_file() or path.stat().st_size < size:
                raise damaged(path, "it is missing or cut short")
            with path.open("rb") as file:
                for offset in range(0, size, _BLOCK):
                    checksum = zlib.crc32(file.read(min(_BLOCK, size - offset)), checksum)
            if checksum != layout["crc32"]:
                raise damaged(path, "its checksum is wrong")

    def append(self, name: str, values: NDArray[Any]) -> None:
        """Add `values` `(runs, T, ...)`."""
        by_time = np.ascontiguousarray(values.swapaxes(0, 1))
        if name not in self.layouts:
            self._folder.mkdir(exist_ok=True)
            self._path(name).touch()
            shape = list(by_time.shape[1:])
            self.layouts[name] = Layout(dtype=values.dtype.str, shape=shape, length=0, crc32=0)
        with self._path(name).open("r+b") as file:
            file.seek(self._size(name))
            file.write(by_time.data)
        layout = self.layouts[name]
        layout["length"] += len(by_time)
        layout["crc32"] = zlib.crc32(by_time.data, layout["crc32"])

    def sync(self) -> None:
        """Make sure that it is all on the disk."""
        for name in self.layouts:
            with self._path(name).open("r+b") as file:
                os.fsync(file.fileno())

    def read(
        self, name: str, runs: slice = slice(None), times: slice = slice(None)
    ) -> NDArray[Any]:
        """A part `(runs, T, ...)` of a series."""
        layout = self.layouts[name]
        batch, *entry = layout["shape"]
        chosen, moments = range(batch)[runs], range(layout["length"])[times]
        values = np.empty((len(moments), len(chosen), *entry), layout["dtype"])
        size = self._entry_size(name)
        pieces = [values] if len(chosen) == batch and values.size else values  # each in one read
        with self._path(name).open("rb") as file:
            for piece, moment in zip(pieces, moments, strict=False):
                file.seek((moment * batch + chosen.start) * size)
                file.readinto(piece.data)
        return values.swapaxes(0, 1)

    def groups(self, name: str) -> Iterator[slice]:
        """The runs, in groups whose whole series are small, or else one by one."""
        layout = self.layouts[name]
        count = max(1, _BLOCK // (layout["length"] * self._entry_size(name)))
        return (slice(first, first + count) for first in range(0, layout["shape"][0], count))

    def write_npy(self, name: str, file: IO[bytes], last: int | None = None) -> None:
        """Copy a series, or only its `last` entries, as an NPY array `(batch, T, ...)`."""
        layout = self.layouts[name]
        skip = 0 if last is None else layout["length"] - last
        batch, *entry = layout["shape"]
        shape = (batch, layout["length"] - skip, *entry)
        header = {"descr": layout["dtype"], "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        count = max(1, _BLOCK // self._entry_size(name))
        for runs in self.groups(name):
            for first in range(skip, layout["length"], count):
                file.write(self.read(name, runs, slice(first, first + count)).tobytes())

    def _path(self, name: str) -> Path:
        return self._folder / f"{Path(name).name}.bin"

    def _entry_size(self, name: str) -> int:
        """The bytes of one run at one time."""
        layout = self.layouts[name]
        return math.prod(layout["shape"][1:]) * np.dtype(layout["dtype"]).itemsize

    def _size(self, name: str) -> int:
        layout = self.layouts[name]
        return layout["length"] * layout["shape"][0] * self._entry_size(name)
