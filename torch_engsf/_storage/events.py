"""TensorBoard's event files, as bytes.

They are appended to here, not by a `SummaryWriter` and its thread, so that a checkpoint knows
their exact length and a full disk raises an error where it can be reported.
"""

import os
import time
from pathlib import Path

_PREFIX, _SUFFIX = "events.out.tfevents.", ".engsf"


class EventFile:
    """A new file in `folder`, begun after cutting the older ones back to their `sizes`."""

    def __init__(self, folder: Path, sizes: dict[str, int]) -> None:
        cut_event_files(folder, sizes)
        self.folder, self._sizes = folder, sizes
        self._path = folder / f"{_PREFIX}{time.time():.6f}{_SUFFIX}"

    def append(self, records: bytes) -> None:
        """Add `records`, and note the file's new size."""
        with self._path.open("ab") as file:
            file.write(records)
            self._sizes[self._path.name] = file.tell()


def cut_event_files(folder: Path, sizes: dict[str, int]) -> None:
    """Drop what was logged after the files had these `sizes`."""
    for path in folder.glob(f"{_PREFIX}*{_SUFFIX}"):
        if path.name not in sizes:
            path.unlink()
        elif path.stat().st_size > sizes[path.name]:
            os.truncate(path, sizes[path.name])
