"""CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_engsf._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠])')
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write_table(columns: pd.DataFrame | Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a UTF-8 CSV, all or nothing. Text that could be a formula gets an apostrophe.

    Args:
        columns: A data frame (its index is left out), or columns of one length by name.
        path: The file to create or replace.
    """
    import pandas as pd

    try:
        frame = pd.DataFrame(columns if isinstance(columns, pd.DataFrame) else dict(columns))
    except ValueError as error:
        raise InputError(f"Each column must be flat and of the same length ({error}).") from None
    header = [_defuse(name) for name in frame.columns]
    frame = frame.set_axis(range(len(header)), axis=1)
    for position in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        frame[position] = frame[position].astype(object).map(_defuse, na_action="ignore")

    target = Path(path)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        frame.to_csv(partial, header=header, index=False, encoding="utf-8", lineterminator="\n")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _defuse(cell: object) -> str:
    text = str(cell).replace("\r\n", "\n").replace("\r", "\n")
    return text if _NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)
