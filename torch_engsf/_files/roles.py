"""Decides which columns hold the times, the series, the values and their sds."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torch_engsf._errors import InputError
from torch_engsf._files.numeric import is_spelled_as_number
from torch_engsf._files.options import Columns, Options, as_list, setting
from torch_engsf._files.table import MISSING_WORDS, Table, holds_text, is_time_name, name_key

_TIME_ADVICE = f"{setting('time', 'NAME')}, or time=false to number the rows"


@dataclass(frozen=True)
class Roles:
    """Positions of columns. `time` is empty if the rows are to be numbered."""

    time: list[int]
    series: int | None
    values: list[int]
    sd: list[int]


def assign_roles(table: Table, options: Options) -> Roles:
    series = _find(table, options.series, "series") or [
        i for i, name in enumerate(table.names) if name_key(name) == "series"
    ]
    values, sd = _find(table, options.values, "values"), _find(table, options.sd, "sd")
    if options.time is None:
        time = _default_time(table, taken={*series, *values, *sd})
    else:
        time = [] if options.time is False else _find(table, options.time, "time")
    if not values:
        values = _default_values(table, taken={*time, *series, *sd})
        if options.sd is None:
            values, sd = _split_off_sds(table, values)
    if len(sd) == 1:
        sd *= len(values)
    if sd and len(sd) != len(values):
        raise InputError(
            f"there are {len(values)} value columns but {len(sd)} of standard deviations. Give one "
            f"for each or one for all: {setting('sd', '[NAME,...]')}."
        )
    used = [*time, *series, *values, *set(sd)]
    for name, count in Counter(table.name(i) for i in used).items():
        if count > 1:
            raise InputError(
                f"the name {name!r} is used {count} times. Give each column its own name and one "
                f"role, or choose by position: {setting('values', '[POSITION,...]')}."
            )
    if len(series) > 1:
        raise InputError(f"only one column can name the series; {setting('series', 'NAME')}.")
    return Roles(time, series[0] if series else None, values, sd)


def _find(table: Table, wanted: Columns | None, option: str) -> list[int]:
    return [position for name in as_list(wanted) for position in table.find(name, option)]


def _default_time(table: Table, taken: set[int]) -> list[int]:
    free = [i for i in range(len(table.names)) if i not in taken]
    named = [i for i in free if is_time_name(table.names[i])]
    if len(named) > 1:
        names = ", ".join(repr(table.names[i]) for i in named)
        raise InputError(
            f"each of {names} could hold the times; {setting('time', 'NAME', '[NAME,...]')}."
        )
    if named:
        return named
    if not free or len(table.names) == 1:
        return []
    first = table.column(free[0])
    if table.bare_array:
        if len(first) > 2 and first.is_monotonic_increasing and first.is_unique and not taken:
            raise InputError(
                f"the first column rises, so it may hold times; {setting('time', 0, 'false')}."
            )
        return []
    if _could_be_times(first):
        return free[:1]
    raise InputError(f"cannot tell if column {first.name!r} holds the times; {_TIME_ADVICE}.")


def _could_be_times(column: pd.Series) -> bool:
    """Whether a column holds dates, or numbers that only rise."""
    if holds_text(column):
        if not is_spelled_as_number(column).any():
            return bool(column.str.contains(r"\d{4}").all())
        column = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
    return column.dtype.kind == "M" or column.is_monotonic_increasing


def _default_values(table: Table, taken: set[int]) -> list[int]:
    """The other columns, without notes, labels and a row index that has no name."""
    has_header = any(table.names)
    values = [
        i
        for i, name in enumerate(table.names)
        if i not in taken and (name or not has_header) and _holds_numbers(table.column(i), name)
    ]
    if not values:
        raise InputError(
            f"found no column of numbers besides the times; {setting('values', '[NAME,...]')}."
        )
    return values


def _holds_numbers(column: pd.Series, name: str) -> bool:
    if not holds_text(column):
        return column.dtype.kind != "M"
    filled = column[~column.str.casefold().isin(MISSING_WORDS)]
    if filled.empty:
        return bool(name)  # a sensor that never reported
    return bool(np.any(filled.str.match(r"=|[-+−(<>~$€£]?\s*[.,]?\d")))


def _split_off_sds(table: Table, columns: list[int]) -> tuple[list[int], list[int]]:
    """Pair each `x` with `x_sd` or `x_std`, so that no sd is taken for a measurement."""
    by_key = {name_key(table.name(i)): i for i in columns}
    shared = [by_key[key] for key in ("sd", "std") if key in by_key]
    for key in ("sd", "std"):
        shared += table.groups.get(key, [])
    if shared and len(shared) < len(columns):
        return [i for i in columns if i not in shared], shared
    sd_of = {
        position: by_key[key + suffix]
        for key, position in by_key.items()
        for suffix in ("sd", "std")
        if key + suffix in by_key
    }
    values = [i for i in columns if i not in sd_of.values()]
    if sd_of and (lacking := [table.name(i) for i in values if i not in sd_of]):
        raise InputError(
            f"some columns have standard deviations, but not {lacking[0]!r}. Choose the columns: "
            f"{setting('values', '[NAME,...]')}, and sd likewise."
        )
    return values, [sd_of[i] for i in values if sd_of]
