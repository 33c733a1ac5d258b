"""The time column: numbers, or dates however they are spelled."""

import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_engsf._errors import InputError
from torch_engsf._files.clock import Clock, Dates, Floats
from torch_engsf._files.numeric import is_spelled_as_number, read_numbers
from torch_engsf._files.options import Options, as_list, setting
from torch_engsf._files.table import MISSING_WORDS, Table, holds_text, name_key, refuse_cells

_UNAMBIGUOUS_DAYS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%B %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONE = r"\d:\d\d.*(?:Z|[-+]\d\d(?::?\d\d)?)$|T\d+Z$"
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_SKIP_ROW = "start the row with # to skip it"


def read_times(
    column: pd.Series, table: Table, options: Options
) -> tuple[NDArray[Any], Clock | None]:
    """(rows,) numbers, or (rows,) dates and the clock that turns them into numbers."""
    is_missing = column.str.casefold().isin(MISSING_WORDS) if holds_text(column) else column.isna()
    is_fill = column.isin([*table.fill_values, *map(str, as_list(options.fill_value))])
    refuse_cells(column, is_missing | is_fill, f"is no time. Fill it in, or {_SKIP_ROW}.")
    utc = False
    if column.dtype.kind == "M":
        dates = column.to_numpy().astype("M8[us]")
    elif options.date_format == "excel":
        days = _read_finite_numbers(column, table, options)
        refuse_cells(column, (days < 61) | (days > 3e6), "is no serial date. Check date_format.")
        dates = _EXCEL_EPOCH + np.round(days * 86_400_000).astype("m8[ms]")
    elif options.date_format == "number" or (options.date_format is None and _is_numeric(column)):
        numbers = _read_finite_numbers(column, table, options)
        if options.date_format is None:
            _refuse_disguised_dates(column, numbers)
        return numbers, None
    else:
        dates, utc = _read_dates(column.map(str).str.removesuffix(".0"), options)
    if options.time_unit is None:
        raise InputError(
            f"column {column.name!r} holds dates, so say how long one unit of the model's time is: "
            f"{setting('time_unit', 'day', 'hour', 'UNIT')}."
        )
    return dates, Clock.starting_at_first(dates, options.time_unit, utc=utc)


def _is_numeric(column: pd.Series) -> bool:
    return not holds_text(column) or is_spelled_as_number(column).mean() >= 0.5


def _read_finite_numbers(column: pd.Series, table: Table, options: Options) -> Floats:
    complaint = f"is no time like the others. Correct it, or {_SKIP_ROW}."
    if holds_text(column):
        refuse_cells(column, ~is_spelled_as_number(column), complaint)
    numbers = read_numbers(column, table, options)
    refuse_cells(column, ~np.isfinite(numbers), complaint)
    return numbers


def _refuse_disguised_dates(column: pd.Series, numbers: Floats) -> None:
    """20240131 and 20240201 are a day apart, not 70."""
    suspected = None
    if "date" in name_key(column.name) and np.all((numbers > 1e4) & (numbers < 1e5)):
        suspected = "excel"
    elif holds_text(column) and column.str.fullmatch(r"(0[1-9]|1[0-2])\.(19|20)\d\d").all():
        suspected = "'%m.%Y'"
    elif (compact := _COMPACT.get(len(f"{numbers[0]:.0f}"))) and np.all(numbers % 1 == 0):
        dates = _parse(pd.Series([f"{number:.0f}" for number in numbers]), compact)
        if dates.dt.year.between(1800, 2100).all():
            suspected = f"'{compact}'"
    if suspected:
        advice = setting("date_format", suspected, "number")
        refuse_cells(column, [True], f"could be a date or a plain number; {advice}.")


def _read_dates(column: pd.Series, options: Options) -> tuple[Dates, bool]:
    """The dates, and whether they had time zones and so were moved to UTC."""
    if options.date_format is not None:
        try:
            dates = _parse(column, options.date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"{error}; {setting('date_format', repr('%d/%m/%Y'))}.") from None
        advice = setting("date_format", "FORMAT")
        refuse_cells(column, dates.isna(), f"does not fit {options.date_format!r}; {advice}.")
        return dates.to_numpy(), "%z" in options.date_format.lower()

    text = column.str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
    has_zone = text.str.contains(_ZONE).astype(bool)
    dates = _parse(text.where(text.str.match(r"\d{4}-\d\d|\d{8}T"), ""), "ISO8601")
    if dates.isna().any():
        dates = dates.fillna(_read_other_spellings(column[dates.isna()], options))
    refuse_cells(
        column,
        has_zone != has_zone.iloc[0],
        "differs from the first date in having a time zone. Give one to every date or to none.",
    )
    return dates.to_numpy(), bool(has_zone.iloc[0])


def _read_other_spellings(column: pd.Series, options: Options) -> pd.Series:
    # Blanks replace the punctuation of the date, which ends where the time of day starts.
    parts = column.str.extract(r"(?s)^(.*?)(?:[ T,]+(\d+:.*))?$").fillna("")
    day = parts[0].str.replace(r"[-/.,\s]+", " ", regex=True)
    clock = parts[1].str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
    text = (day + " " + clock.str.replace(r"\s+(?=[-+])", "", regex=True)).str.strip()
    text = text.where(day.str.contains(r"\b\d{4}\b"), "")  # two digits leave the century open
    numeric_day = "%d %m %Y" if _is_day_first(column, options) else "%m %d %Y"
    days = (numeric_day, *_UNAMBIGUOUS_DAYS)
    formats = [*map("".join, product(days, _CLOCKS, ("", "%z"))), *_MONTHS]

    parsed = []
    while len(text):
        fitting = next((f for f in formats if _parse(text.head(1), f).notna().all()), None)
        if fitting is None:
            refuse_cells(
                column.loc[text.index],
                [True],
                f"is not a date that can be read. Correct it, {_SKIP_ROW}, or "
                f"{setting('date_format', 'FORMAT')}.",
            )
        else:
            dates = _parse(text, fitting)
            parsed.append(dates.dropna())
            text = text[dates.isna()]
    return pd.Series(pd.concat(parsed))


def _is_day_first(column: pd.Series, options: Options) -> bool:
    if options.day_first is not None:
        return options.day_first
    fields = column.str.extract(r"^(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d{4}").astype(float)
    day_leads, month_leads = bool((fields[0] > 12).any()), bool((fields[1] > 12).any())
    if day_leads == month_leads:
        refuse_cells(
            column,
            (fields[0] - fields[1]).abs() > 0,
            f"could have the day or the month first; {setting('day_first', 'true', 'false')}.",
        )
    return day_leads


def _parse(text: pd.Series, date_format: str) -> pd.Series:
    dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).astype("M8[us]")
