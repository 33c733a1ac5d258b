"""The reader's options, checked once, and the wording that recommends one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_engsf._errors import InputError

Column = str | int
Columns = Column | Sequence[Column]

BYTES_PER_NUMBER = 8


def setting(option: str, *choices: object) -> str:
    """Advice that reads right in Python and on the command line."""
    alternatives = " or ".join(f"{option}={choice}" for choice in choices)
    return f"set {alternatives} (data.{option} on the command line)"


def as_list(value: object) -> list[Any]:
    """None, one value or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


@dataclass(frozen=True)
class Options:
    """The keywords of `read_observations`, which documents them."""

    time: Columns | None
    values: Columns | None
    series: Column | None
    sd: Columns | None
    time_unit: str | None
    date_format: str | None
    day_first: bool | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    header: int | None
    fill_value: float | str | Sequence[float | str] | None
    duplicates: str | None
    sheet: str | int | None
    max_megabytes: float

    def __post_init__(self) -> None:
        self._require("decimal", self.decimal in (None, "point", "comma", ".", ","), "point, comma")
        self._require("day_first", isinstance(self.day_first, bool | None), "true, false")
        self._require(
            "duplicates", self.duplicates in (None, "mean", "first", "last"), "mean, first, last"
        )
        for name in ("time_unit", "date_format", "separator", "encoding"):
            self._require(name, isinstance(getattr(self, name), str | None), "TEXT")
        self._require("series", isinstance(self.series, Column | None), "NAME")
        self._require("values", self.values is None or bool(as_list(self.values)), "[NAME,...]")
        self._require(
            "header",
            self.header is None or (isinstance(self.header, int) and self.header >= 0),
            "ROW, false",
        )
        self._require(
            "max_megabytes",
            isinstance(self.max_megabytes, int | float) and self.max_megabytes > 0,
            "POSITIVE_NUMBER",
        )

    def _require(self, name: str, is_valid: bool, choices: str) -> None:
        if not is_valid:
            advice = setting(name, *choices.split(", "))
            raise InputError(f"{name}={getattr(self, name)!r} is not understood; {advice}.")

    @property
    def decimal_mark(self) -> str | None:
        return {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)

    def check_bytes(self, size: int, what: str) -> None:
        """Refuse `what` if it is past the size limit."""
        megabytes = size / 1e6
        if megabytes > self.max_megabytes:
            raise InputError(
                f"{what} takes {megabytes:.4g} MB, past the limit of {self.max_megabytes:g} MB. "
                f"Use less data, or {setting('max_megabytes', math.ceil(megabytes))}."
            )

    def check_cells(self, count: int, what: str) -> None:
        """Refuse `count` cells, before they are allocated, if they are past the size limit."""
        self.check_bytes(count * BYTES_PER_NUMBER, what)
