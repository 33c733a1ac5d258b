"""From the rows of a table to arrays of shape (batch, T, n)."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_engsf._errors import InputError
from torch_engsf._files.clock import Floats
from torch_engsf._files.dates import read_times
from torch_engsf._files.numeric import read_measurements
from torch_engsf._files.observations import Observations, whole_if_possible
from torch_engsf._files.options import Options, setting
from torch_engsf._files.roles import Roles, assign_roles
from torch_engsf._files.table import ENCODING_ADVICE, UNDECODED, Table, refuse_cells

Indices = NDArray[np.intp]


def assemble(table: Table, options: Options) -> Observations:
    roles = assign_roles(table, options)
    series, run_of_row = _read_series(table, roles.series)
    time_column = _time_column(table, roles.time, run_of_row)
    stamps, clock = read_times(time_column, table, options)
    distinct, step_of_row = np.unique(stamps, return_inverse=True)
    names = tuple(table.name(position) for position in roles.values)
    for name in (*names, *(series or ()), str(time_column.name)):
        if UNDECODED in name:
            raise InputError(f"the name {name!r} is in an unknown encoding. {ENCODING_ADVICE}")

    shape = (len(series) if series else 1, len(distinct), len(names))
    options.check_cells(
        shape[0] * shape[1] * (len(names) + len(roles.sd)),
        f"the result of shape {shape}, with every series padded to the times of all,",
    )
    y, sd = _read_values(table, roles, options)
    slots = run_of_row * shape[1] + step_of_row
    if len(np.unique(slots)) < len(slots):
        if options.duplicates is None:
            _refuse_duplicates(time_column, slots, has_series=series is not None)
        slots, y, sd = _merge_duplicates(slots, y, sd, options.duplicates)
    present = np.zeros(shape[:2], dtype=bool)
    present.flat[slots] = True
    return Observations(
        times=distinct if clock is None else clock.times(distinct),
        y=_spread(y, slots, shape),
        sd=None if sd is None else _spread(sd, slots, shape),
        names=names,
        series=series,
        time_name=str(time_column.name),
        series_name=None if roles.series is None else table.name(roles.series),
        labels=whole_if_possible(distinct) if clock is None else clock.spell(distinct),
        present=present,
        _clock=clock,
    )


def _read_series(table: Table, position: int | None) -> tuple[tuple[str, ...] | None, Indices]:
    """The series, sorted so that the order of the rows does not matter, and each row's run."""
    if position is None:
        return None, np.zeros(len(table.cells), dtype=np.intp)
    column = table.column(position)
    refuse_cells(column, column.isna() | (column == ""), "names no series. Fill in the cell.")
    labels = column.map(str)
    names = sorted(labels.unique(), key=lambda name: (_pad_digits(name), name))
    return tuple(names), pd.Index(names).get_indexer(pd.Index(labels))


def _pad_digits(name: str) -> str:
    """Makes 'well 2' sort before 'well 10'."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _time_column(table: Table, positions: list[int], run_of_row: Indices) -> pd.Series:
    if len(positions) == 1:
        return table.column(positions[0]).rename(table.names[positions[0]] or "time")
    if positions:
        parts = table.cells[positions].map(str)
        joined = parts.iloc[:, 0].str.cat(parts.iloc[:, 1:], sep=" ")
        return joined.rename(" ".join(map(table.name, positions)))
    if table.empty_rows:
        raise InputError(
            f"row {table.empty_rows[0]} is empty, and without times it may or may not count as a "
            f"step. Write NA in it, remove it, or {setting('time', 'NAME')}."
        )
    runs = pd.Series(run_of_row, index=table.cells.index)
    return (runs.groupby(runs).cumcount() + 1).rename("step")


def _read_values(table: Table, roles: Roles, options: Options) -> tuple[Floats, Floats | None]:
    """(rows, n) values and their standard deviations."""

    def read(positions: list[int]) -> Floats:
        columns = [read_measurements(table.column(i), table, options) for i in positions]
        return np.stack(columns, axis=1)

    y = read(roles.values)
    if not roles.sd:
        return y, None
    sd = np.where(np.isnan(y), np.nan, read(roles.sd))
    for i, position in enumerate(roles.sd):
        refuse_cells(
            table.column(position),
            sd[:, i] < 0,
            "is a negative standard deviation. Correct it.",
        )
        refuse_cells(
            table.column(position),
            np.isnan(sd[:, i]) & ~np.isnan(y[:, i]),
            f"gives no standard deviation for {table.name(roles.values[i])!r}. Fill it in, or "
            "remove the value.",
        )
    return y, sd


def _refuse_duplicates(time_column: pd.Series, slots: Indices, *, has_series: bool) -> None:
    is_repeat = pd.Index(slots).duplicated()
    earlier = time_column.index[slots == slots[is_repeat][0]][0]
    advice = f"To keep one value, {setting('duplicates', 'mean', 'first', 'last')}."
    if not has_series:
        advice += f" If the rows belong to different series, {setting('series', 'NAME')}."
    refuse_cells(time_column, is_repeat, f"repeats the time of row {earlier}. {advice}")


def _merge_duplicates(
    slots: Indices, y: Floats, sd: Floats | None, rule: str | None
) -> tuple[Indices, Floats, Floats | None]:
    """One row per slot. Missing values are passed over, so rows can complete each other."""
    values = pd.DataFrame(y).groupby(slots)
    if sd is not None and rule == "mean":  # of independent errors
        total_variance = pd.DataFrame(sd**2).groupby(slots).sum(min_count=1)
        sd = (total_variance**0.5 / values.count()).to_numpy()
    elif sd is not None:
        sd = pd.DataFrame(sd).groupby(slots).agg(str(rule)).to_numpy()
    return np.unique(slots), values.agg(str(rule)).to_numpy(), sd


def _spread(rows: Floats, slots: Indices, shape: tuple[int, int, int]) -> Floats:
    padded = np.full(shape, np.nan)
    padded.reshape(-1, shape[2])[slots] = rows
    return padded
