"""The column that tells the runs of a batch apart."""

import re
import unicodedata

import numpy as np

from torch_engsf._files.table import Column, Indices


def read_series(column: Column) -> tuple[tuple[str, ...], Indices]:
    """The series, sorted so that the order of the rows does not matter, and each row's run."""
    is_empty = column.matches("") if column.is_text else column.is_missing()
    column.refuse(is_empty, "names no series. Fill in the cell.")
    coded = column.cells.dictionary_encode()
    found = [str(name) for name in coded.dictionary.to_pylist()]
    names = sorted(found, key=lambda name: (_pad_digits(name), name))
    runs = {name: run for run, name in enumerate(names)}
    return tuple(names), np.array([runs[name] for name in found])[np.asarray(coded.indices)]


def refuse_near_twins(
    column: Column, names: tuple[str, ...], run_of_row: Indices, present: np.ndarray
) -> None:
    """'north' and 'North' are two series only if both have a row at each of the same times."""
    seen: dict[str, int] = {}
    for run, name in enumerate(names):
        twin = seen.setdefault(_loosely(name), run)
        if twin != run and (present[run].sum() < 2 or (present[run] != present[twin]).any()):
            column.refuse(
                run_of_row == run,
                f"and {names[twin]!r} may be one series. If so, spell them alike; if not, give "
                "them names that differ by more than case, accents, spacing or zeros.",
            )


def _loosely(name: str) -> str:
    name = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name)).casefold()
    name = re.sub(r"(?<=[^\W\d])[\s_-]+(?=\w)|[\s_-]+(?=[^\W\d])", "", name)
    return re.sub(r"^0*(\d+)(\.0)?$", r"\1", name)


def _pad_digits(name: str) -> str:
    """Makes 'well 2' sort before 'well 10'."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
