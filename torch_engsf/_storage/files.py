"""Write a file whole or not at all, and report one that cannot be read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from torch_engsf._errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any failure to make sense of `path` as damage."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zip, NumPy, JSON and YAML each fail in many ways
        raise damaged(path, type(error).__name__) from error


def damaged(path: Path, sign: str) -> InputError:
    """The error for a file of a run that cannot be used."""
    return InputError(
        f"{path} is damaged ({sign}). Nothing was changed. Restore it from a copy, or start the "
        "run again in a new folder."
    )
