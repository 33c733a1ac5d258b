"""Finds the header and the data in a grid that also has titles, comments and empty rows."""

import re

import numpy as np
import pandas as pd

from torch_engsf._errors import InputError
from torch_engsf._files.options import Options, as_list, setting
from torch_engsf._files.table import MISSING_WORDS, Table, is_time_name, name_key

Row = list[str]

_NUMBER_OR_DATE = re.compile(
    r"[-+−(]?[.,]?\d[\d\s.,:/'’+\-−)]*([eEdD][-+−]?\d+|T\d.*|Z|UTC|[AP]M)?"
    r"|(\d{1,2}[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d.*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|-*|.*[/%°^].*|[kcm]?[mgsl]|units?", re.IGNORECASE)
_DECLARED_FILL = re.compile(
    r"(?:fill|missing|no)[ _-]?(?:value|data)s?(?:[ _]value)?[\s:=]+"
    r"(?=-|99|\S+e)"  # "missing values: 3" is a count, not a marker
    r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?!\S)",
    re.IGNORECASE,
)
_SAMPLE_ROWS = 1000


def table_from_grid(grid: pd.DataFrame, options: Options) -> Table:
    """The table in a grid of trimmed text, in which None marks the end of a short row."""
    grid = grid.set_axis(pd.RangeIndex(1, len(grid) + 1))
    is_empty = ~(grid.notna() & (grid != "")).any(axis=1)
    filled = grid[~is_empty]
    is_comment = _comments(filled)
    rows, comments = filled[~is_comment], filled[is_comment]
    if rows.empty:
        raise InputError("there are no rows of data. Export the data again.")

    top = _as_lists(rows.head(_SAMPLE_ROWS))
    header_row, first_row = _locate(top, options)
    body = rows.loc[first_row:]
    above = _as_lists(filled.loc[: first_row - 1].tail(_SAMPLE_ROWS))
    if header_row is None:
        width = len(top[first_row])
        names = _commented_header(_as_lists(comments.loc[:first_row].tail(1)), width, options)
    else:
        names = _as_lists(filled.loc[[header_row]])[header_row]
        names = names[: max(i for i, name in enumerate(names, 1) if name)]
    _refuse_ragged_rows(body, len(names))
    return Table(
        body.iloc[:, : len(names)],
        [" ".join(name.split()) for name in names],
        fill_values=tuple(
            value for row in above.values() for value in _DECLARED_FILL.findall(" ".join(row))
        ),
        empty_rows=tuple(row for row in grid.index[is_empty] if first_row < row < body.index[-1]),
    )


def _as_lists(rows: pd.DataFrame) -> dict[int, Row]:
    cells = ([cell for cell in row if isinstance(cell, str)] for row in rows.to_numpy())
    return dict(zip(rows.index, cells, strict=True))


def _comments(rows: pd.DataFrame) -> np.ndarray:
    """Rows that start with #, unless that starts a name such as '#1' in a column of names."""
    first = rows[0].fillna("") if len(rows) else pd.Series([], dtype=object)
    is_marked = first.str.match(r"#(?!N/A|[A-Z/0]+[!?])").to_numpy(dtype=bool)
    if not is_marked.any() or first[~is_marked].tail(5).map(_is_number_or_date).any():
        return is_marked
    widths = rows.notna().sum(axis=1)
    is_name = first.str.match(r"#\w") & (widths == widths.iloc[-1])
    return np.asarray(is_marked & ~is_name.to_numpy(dtype=bool))


def _is_number_or_date(cell: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(cell) is not None


def _locate(rows: dict[int, Row], options: Options) -> tuple[int | None, int]:
    """The numbers of the header row, if there is one, and of the first row of data."""
    header = int(options.header) if options.header else None
    if header is not None and header not in rows:
        raise InputError(f"row {header} holds no column names; {setting('header', 'ROW')}.")
    if options.header is None:
        header = _row_with_requested_names(rows, options) or _guess_header(rows)
    if header is None:
        first = _first_plain_row(rows)
        titles = [number for number in rows if number < first]
        is_only_titles = not any(
            _could_be_data(rows[number], len(rows[first])) for number in titles
        )
        if titles and is_only_titles and options.header is None:
            raise InputError(
                f"row {titles[-1]} does not name each of the {len(rows[first])} cells of row "
                f"{first}. Quote "
                f"cells that contain the separator, {setting('separator', 'CHARACTER')}, or "
                f"{setting('header', 'ROW', 'false')}."
            )
        return None, first if is_only_titles else min(rows)
    below = [number for number in rows if number > header]
    # Rows of units or descriptions may follow the names.
    first_with_data = next((number for number in below if not _is_wordy(rows[number])), None)
    if first_with_data is None:
        raise InputError(f"there are no numbers below row {header}. Export the data again.")
    return header, first_with_data


def _could_be_data(row: Row, width: int) -> bool:
    return _is_number_or_date(row[0]) or (len(row) == width and not _is_wordy(row))


def _is_wordy(row: Row) -> bool:
    has_words = any(cell.casefold() not in MISSING_WORDS for cell in row)
    has_data = any(_is_number_or_date(cell) or re.match(r"-?\d+[^/]*$", cell) for cell in row)
    return has_words and not has_data


def _row_with_requested_names(rows: dict[int, Row], options: Options) -> int | None:
    requested = as_list(options.time) + as_list(options.values) + as_list(options.series)
    keys = {name_key(name) for name in requested if isinstance(name, str) and not name.isdigit()}
    if len(keys) < 2:  # a single name may as well be a word of the title
        return None
    first = _first_plain_row(rows)
    matches = [number for number, row in rows.items() if keys <= set(map(name_key, row))]
    return max((number for number in matches if number < first), default=min(matches, default=None))


def _data_columns(rows: dict[int, Row]) -> list[int]:
    """Positions at which the later rows mostly have numbers or dates."""
    later = list(rows.values())[len(rows) // 2 :][-20:]
    votes = np.zeros(max(map(len, later)), dtype=int)
    for row in later:
        for position, cell in enumerate(row):
            if cell.casefold() not in MISSING_WORDS:
                votes[position] += 2 if _is_number_or_date(cell) else -1
    return [int(position) for position in np.flatnonzero(votes > 0)]


def _first_plain_row(rows: dict[int, Row]) -> int:
    """The first row that has data where the later rows do, and no words there."""
    columns = _data_columns(rows)
    for number, row in rows.items():
        if columns and len(row) > columns[-1]:
            cells = [row[i] for i in columns if row[i].casefold() not in MISSING_WORDS]
            if len(cells) >= min(2, len(columns)) and all(map(_is_number_or_date, cells)):
                return number
    return min(rows)


def _guess_header(rows: dict[int, Row]) -> int | None:
    """The likeliest row above the data with a name for every column of numbers."""
    columns = _data_columns(rows)
    if not columns:
        return min(rows)
    first = _first_plain_row(rows)

    def could_be_header(row: Row) -> bool:
        # The first column is unnamed when pandas or R wrote its index.
        named = [i for i in columns if i > 0 or len(columns) == 1 or row[0]]
        if len(row) <= columns[-1] or not all(row[i] for i in named):
            return False
        leading = row[named[0]]
        is_word = not _is_number_or_date(leading) and leading.casefold() not in MISSING_WORDS
        return is_word or any(map(is_time_name, row))

    def likelihood(number: int) -> tuple[bool, bool, bool, int]:
        row = rows[number]
        is_units = all(_UNIT.fullmatch(cell) for cell in row[1:] or row)
        return _is_wordy(row), not is_units, any(map(is_time_name, row)), number

    above = [number for number in rows if number < first or number == min(rows)]
    return max((n for n in above if could_be_header(rows[n])), key=likelihood, default=None)


def _commented_header(comments: dict[int, Row], width: int, options: Options) -> Row:
    """Names from a comment just above the data, as `numpy.savetxt` writes them, or blanks."""
    for row in comments.values():
        names = [name for name in (row[0].lstrip("# "), *row[1:]) if name]
        if len(names) == width and options.header is None:
            return names
    return [""] * width


def _refuse_ragged_rows(body: pd.DataFrame, width: int) -> None:
    surplus = body.iloc[:, width:]
    is_ragged = body[width - 1].isna() | (surplus.notna() & (surplus != "")).any(axis=1)
    if is_ragged.any():
        ragged = body[is_ragged]
        raise InputError(
            f"row {ragged.index[0]} has {ragged.iloc[0].notna().sum()} cells, not {width}. "
            "Complete the row (NA marks a missing value), quote cells that contain the separator, "
            f"or start the row with # to skip it; for a wrong split, "
            f"{setting('separator', 'CHARACTER')}."
        )
