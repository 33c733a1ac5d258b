"""Columns of numbers, however they are spelled."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torch_engsf._files.clock import Floats
from torch_engsf._files.options import Options, as_list, setting
from torch_engsf._files.table import MISSING_WORDS, Table, holds_text, refuse_cells

_USUAL_FILL_VALUES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
_PLAIN = re.compile(r"[-+.0-9eE]*")
_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS = {".": "[,'’ \u00a0\u202f\u2009]", ",": "[.'’ \u00a0\u202f\u2009]"}
_SPELLING = {
    mark: rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:[eEdD][-+]?\d+)?"
    for mark, group in _THOUSANDS.items()
}
_DECIMAL_ADVICE = setting("decimal", "point", "comma")


def is_spelled_as_number(column: pd.Series) -> pd.Series:
    return column.str.replace("−", "-").str.fullmatch("|".join(_SPELLING.values())).astype(bool)


def read_measurements(column: pd.Series, table: Table, options: Options) -> Floats:
    """(rows,) finite numbers, with NaN for empty cells and fill values."""
    fills = [str(fill) for fill in as_list(options.fill_value)] + list(table.fill_values)
    if holds_text(column):
        is_missing = column.str.casefold().isin(MISSING_WORDS | {f.casefold() for f in fills})
        column = column.mask(is_missing, "")
    numbers = read_numbers(column, table, options)
    stored_type = column.to_numpy().dtype.type if column.dtype.kind == "f" else np.float64
    for fill in fills:
        with suppress(ValueError), np.errstate(over="ignore"):  # words are dealt with above
            numbers[numbers == stored_type(fill)] = np.nan
    refuse_cells(
        column,
        np.isinf(numbers),
        f"is infinite. Correct it, or to skip it {setting('fill_value', '[inf,-inf]')}.",
    )
    if options.fill_value is None:
        _refuse_undeclared_fill(column, numbers)
    return numbers


def read_numbers(column: pd.Series, table: Table, options: Options) -> Floats:
    """(rows,) numbers, with NaN for empty cells."""
    if not holds_text(column):
        if column.dtype.kind == "M":
            refuse_cells(column, column.notna(), f"is a date; {setting('values', '[NAME,...]')}.")
        return column.to_numpy(dtype=np.float64, copy=True)
    is_filled = (column != "").to_numpy()
    numbers = np.full(len(column), np.nan)
    expects_points = options.decimal_mark != "," and not table.semicolons
    if expects_points and _PLAIN.fullmatch("".join(column.tolist())):
        with suppress(ValueError):  # the slower way below finds the cell at fault
            numbers[is_filled] = column[is_filled].to_numpy(dtype=np.float64)
            return numbers
    text = column[is_filled].str.replace("−", "-")
    mark = options.decimal_mark or _decimal_mark(text, table)
    is_bad = ~text.str.fullmatch(_SPELLING[mark]).astype(bool)
    if is_bad.any():
        refuse_cells(text, is_bad, _complaint(text[is_bad].iloc[0], mark))
    plain = str.maketrans({mark: ".", "d": "e", "D": "e"} | dict.fromkeys(_THOUSANDS[mark]))
    numbers[is_filled] = text.str.translate(plain).to_numpy(dtype=np.float64)
    return numbers


def _complaint(cell: str, mark: str) -> str:
    if cell.startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it."
    if re.fullmatch(_SPELLING[_OTHER_MARK[mark]], cell):
        return f"does not have the decimal mark {mark!r}. Correct it, or {_DECIMAL_ADVICE}."
    advice = setting("fill_value", repr(cell[:60]))
    return (
        f"is not a finite number. Write it as a plain number, or to treat it as missing {advice}."
    )


def _decimal_mark(text: pd.Series, table: Table) -> str:
    """The mark that the column proves. 1,234 proves nothing, and then the other columns count."""
    has_comma = text.str.contains(",", regex=False).any()
    if not has_comma and not table.semicolons:
        return "."
    if proven := _proven_marks(text):
        return proven[0]
    mark = "," if has_comma else "."
    if text.str.contains(mark, regex=False).any():
        others = pd.Series(table.cells.head(1000).to_numpy().ravel(), dtype=object).map(str)
        if _proven_marks(others) != [mark]:
            refuse_cells(
                text,
                text.str.contains(mark, regex=False) & is_spelled_as_number(text),
                f"could have a decimal mark or a thousands separator; {_DECIMAL_ADVICE}.",
            )
    return mark


def _proven_marks(text: pd.Series) -> list[str]:
    """Marks with which alone some cells make sense, the commoner first."""
    fits = {mark: text.str.fullmatch(spelling).astype(bool) for mark, spelling in _SPELLING.items()}
    proofs = {mark: int((fits[mark] & ~fits[other]).sum()) for mark, other in _OTHER_MARK.items()}
    return sorted((mark for mark in proofs if proofs[mark]), key=lambda mark: -proofs[mark])


def _refuse_undeclared_fill(column: pd.Series, numbers: Floats) -> None:
    is_usual = np.isin(np.round(np.clip(numbers, -1e6, 0), 3), _USUAL_FILL_VALUES)
    if not is_usual.any():
        return
    suspect = numbers[is_usual][0]
    if not (numbers[~is_usual] < suspect / 2).any():  # far from all the other values
        refuse_cells(
            column,
            is_usual,
            f"looks like a marker for a missing value. If it is, "
            f"{setting('fill_value', f'{suspect:g}')}; if not, set fill_value=[].",
        )
