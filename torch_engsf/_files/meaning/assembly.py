"""From the rows of a table to arrays of shape (batch, T, n)."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from torch_engsf._errors import InputError
from torch_engsf._files.clock import Clock, Floats
from torch_engsf._files.meaning.dates import Spelled
from torch_engsf._files.meaning.gaps import read_measurements
from torch_engsf._files.meaning.roles import Roles, assign_roles
from torch_engsf._files.meaning.series import read_series, refuse_near_twins
from torch_engsf._files.meaning.time_choice import RESHAPE_ADVICE
from torch_engsf._files.meaning.times import read_times, time_column
from torch_engsf._files.observations import Observations, whole_if_possible
from torch_engsf._files.options import Options, setting
from torch_engsf._files.table import ENCODING_ADVICE, UNDECODED, Column, Indices, Table, listed


@np.errstate(over="ignore")  # in comparisons with numbers such as 1e308
def assemble(table: Table, options: Options) -> Observations:
    roles = assign_roles(table, options)
    series, run_of_row = None, np.zeros(len(table.rows), dtype=np.intp)
    if roles.series is not None:
        series, run_of_row = read_series(table.column(roles.series))
    time = time_column(table, roles.time, run_of_row)
    stamps, clock = read_times(time, roles.time, table, options), None
    distinct, step_of_row = _steps(stamps.dates if isinstance(stamps, Spelled) else stamps)
    if isinstance(stamps, Spelled):
        if options.time_unit is None:
            raise InputError(
                f"column {time.name!r} holds dates, so say how long one unit of the model's time "
                f"is: {setting('time_unit', 'day', 'hour', 'UNIT')}."
            )
        clock = Clock.starting_at_first(distinct, options.time_unit, stamps.utc, stamps.formats)
    names = tuple(table.name(position) for position in roles.values)
    for name in (*names, *(series or ()), time.name):
        if UNDECODED in name:
            raise InputError(f"the name {name!r} is in an unknown encoding. {ENCODING_ADVICE}")

    shape = (len(series) if series else 1, len(distinct), len(names))
    options.check_cells(
        shape[0] * shape[1] * len(names) * (2 if roles.sd or options.missing_sd else 1),
        f"the result of shape {shape}, with every series padded to the times of all,",
    )
    y, sd, notes = _read_values(table, roles, options)
    slots = run_of_row * shape[1] + step_of_row
    present = np.zeros(shape[:2], dtype=bool)
    present.flat[slots] = True
    if series and roles.series is not None:
        refuse_near_twins(table.column(roles.series), series, run_of_row, present)
    if roles.time_is_guessed and clock is None and present.sum() == shape[0] and shape[1] > 1:
        raise InputError(
            f"each series has only one {time.name!r}, so the dates may run across the header. "
            f"{RESHAPE_ADVICE} If it is the time, {setting('time', repr(time.name))}."
        )
    if present.sum() < len(slots):
        if options.duplicates is None:
            _refuse_duplicates(time, slots, has_series=series is not None)
        slots, y, sd = _merge_duplicates(slots, y, sd, options.duplicates)
    gaps = "; ".join([f"gaps: {np.isnan(y).sum()} of {y.size} values are missing", *notes[:8]])
    return Observations(
        times=distinct if clock is None else clock.times(distinct),
        y=_spread(y, slots, shape),
        sd=None if sd is None else _spread(sd, slots, shape),
        names=names,
        series=series,
        time_name=time.name,
        series_name=None if roles.series is None else table.name(roles.series),
        labels=whole_if_possible(distinct) if clock is None else partial(clock.spell, distinct),  # type: ignore[arg-type]
        present=present,
        _clock=clock,
        _description=(
            _describe_times(table, roles, distinct, clock),
            _describe_columns(table, roles, series),
            gaps,
        ),
    )


def _steps(stamps: np.ndarray) -> tuple[np.ndarray, Indices]:
    """The distinct times in order, and each row's place among them."""
    if np.all(stamps[1:] > stamps[:-1]):
        return stamps, np.arange(len(stamps))
    return np.unique(stamps, return_inverse=True)


def _describe_times(table: Table, roles: Roles, distinct: np.ndarray, clock: Clock | None) -> str:
    source = listed(map(table.name, roles.time)) or "the count of rows"
    first, last = (clock.spell if clock else whole_if_possible)(distinct[[0, -1]])
    kind, unit = ("dates", f", in {clock.unit}s since the first") if clock else ("numbers", "")
    return f"time: {source}, {len(distinct)} {kind} from {first} to {last}{unit}"


def _describe_columns(table: Table, roles: Roles, series: tuple[str, ...] | None) -> str:
    used = {*roles.time, *roles.values, *roles.sd, roles.series}
    unused = [name for i, name in enumerate(table.names) if name and i not in used]
    parts = {
        "values": [table.name(i) for i in roles.values],
        "sd": [table.name(i) for i in dict.fromkeys(roles.sd)],
        "series": series,
        "not used": [*unused, *table.left_out],
    }
    return "; ".join(f"{role}: {listed(names)}" for role, names in parts.items() if names)


def _read_values(
    table: Table, roles: Roles, options: Options
) -> tuple[Floats, Floats | None, list[str]]:
    """(rows, n) values and their standard deviations, and notes on their gaps."""
    columns, notes = read_measurements(table, [*dict.fromkeys(roles.values + roles.sd)], options)
    y = np.stack([columns[i] for i in roles.values], axis=1)
    if not roles.sd and options.missing_sd is None:
        return y, None, notes
    given = options.missing_sd
    if isinstance(given, Mapping):
        defaults = table.by_position(given, "missing_sd")
    else:
        defaults = dict.fromkeys(roles.values if given else (), given)
    sd = np.full_like(y, np.nan)
    for i, value in enumerate(roles.values):
        position, is_measured = (roles.sd or roles.values)[i], ~np.isnan(y[:, i])
        own = np.where(is_measured, columns[position] if roles.sd else np.nan, np.nan)
        table.column(position).refuse(
            own < 0,
            "is a negative standard deviation. Correct it, or if it marks a missing one, "
            f"{setting('fill_value', 'NUMBER')}.",
        )
        default = defaults.get(value, defaults.get(position, np.nan))
        sd[:, i] = np.where(is_lacking := np.isnan(own) & is_measured, default, own)
        table.column(position).refuse(
            np.isnan(sd[:, i]) & is_measured,
            f"gives no standard deviation for {table.name(value)!r}. For the one to use where "
            f"there is none, {setting('missing_sd', 'NUMBER')}.",
        )
        if is_lacking.any():
            notes.append(f"{is_lacking.sum()} in {table.name(value)!r} take the sd {default:g}")
    return y, sd, notes


def _refuse_duplicates(time: Column, slots: Indices, *, has_series: bool) -> None:
    is_repeat = np.ones(len(slots), dtype=bool)
    is_repeat[np.unique(slots, return_index=True)[1]] = False
    earlier = time.rows[slots == slots[is_repeat][0]][0]
    advice = f"If the time has several columns, {setting('time', '[NAME,...]')}."
    if not has_series:
        advice += f" If the rows belong to different series, {setting('series', 'NAME')}."
    advice += f" To keep one value, {setting('duplicates', 'mean', 'first', 'last')}."
    time.refuse(is_repeat, f"repeats the time of row {earlier}. {advice}")


def _merge_duplicates(
    slots: Indices, y: Floats, sd: Floats | None, rule: str | None
) -> tuple[Indices, Floats, Floats | None]:
    """One row per slot. Missing values are passed over, so rows can complete each other."""
    import pandas as pd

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
