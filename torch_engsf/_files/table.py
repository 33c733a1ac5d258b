"""The form that every format is brought to, and the look-up of its columns."""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torch_engsf._errors import InputError
from torch_engsf._files.options import Column, setting

UNDECODED = "\ufffd"
ENCODING_ADVICE = f"Save the file as UTF-8, or {setting('encoding', 'NAME')}, such as cp1251."
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"})
_TIME_NAMES = frozenset(
    {"t", "time", "times", "date", "dates", "datetime", "timestamp", "step"}
    | {"year", "month", "week", "day", "hour"}
)


def name_key(name: object) -> str:
    """A name without letter case, spaces, underscores or hyphens between words."""
    return re.sub(r"[\s_]|(?<=\w)-(?=\w)", "", unicodedata.normalize("NFKC", str(name))).casefold()


def is_time_name(name: str) -> bool:
    """Whether a name, without any unit in brackets, is a usual one for a time column."""
    return name_key(re.split(r"[(\[]", name)[0]) in _TIME_NAMES


@dataclass(frozen=True)
class Table:
    """Named columns of trimmed text, numbers or dates.

    Attributes:
        cells: Columns labelled by position, rows by the number that the user sees.
        names: The name of each column; empty if it has none.
        groups: The columns that each array with several components was spread over.
        fill_values: Markers for a missing value that the file itself declares.
        empty_rows: Rows between the data that were left out.
        semicolons: Whether the separator suggests a country that writes 1.234 for 1234.
        bare_array: Whether the file is only an array, which need not hold times.
    """

    cells: pd.DataFrame
    names: list[str]
    groups: dict[str, list[int]] = field(default_factory=dict)
    fill_values: tuple[str, ...] = ()
    empty_rows: tuple[int, ...] = ()
    semicolons: bool = False
    bare_array: bool = False

    def name(self, position: int) -> str:
        return self.names[position] or str(position)

    def column(self, position: int) -> pd.Series:
        return self.cells[position].rename(self.name(position))

    def find(self, wanted: Column, option: str) -> list[int]:
        """Positions of the column, or of the array's columns, that the user named."""
        if not isinstance(wanted, str | int) or isinstance(wanted, bool):
            raise InputError(f"{wanted!r} is no column's name; {setting(option, 'NAME')}.")
        if isinstance(wanted, int) and 0 <= wanted < len(self.names):
            return [wanted]
        key = name_key(wanted)
        if key in self.groups:
            return self.groups[key]
        matches = [i for i, name in enumerate(self.names) if name == str(wanted)] or [
            i for i in range(len(self.names)) if name_key(self.name(i)) == key
        ]
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} columns are called {wanted!r}. Rename them, or give a position: "
                f"{setting(option, *matches)}."
            )
        if not matches:
            shown = ", ".join(repr(self.name(i)) for i in range(min(len(self.names), 30)))
            advice = f"To choose one, {setting(option, 'NAME')}."
            raise InputError(
                f"there is no column {wanted!r}, only {shown}. "
                + (ENCODING_ADVICE if UNDECODED in "".join(self.names) else advice)
            )
        return matches


def holds_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUS"


def refuse_cells(column: pd.Series, is_bad: ArrayLike, complaint: str) -> None:
    """Raise an error that points at the first bad cell, if there is one."""
    bad = np.flatnonzero(np.asarray(is_bad))
    if bad.size:
        cell = str(column.iloc[bad[0]])[:60]
        raise InputError(
            f"row {column.index[bad[0]]}, column {column.name!r}: {cell!r} {complaint}"
        )
