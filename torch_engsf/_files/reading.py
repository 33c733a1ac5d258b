"""The entry point for reading a data file."""

import os
from collections.abc import Mapping
from pathlib import Path

from torch_engsf._errors import InputError
from torch_engsf._files.observations import Observations
from torch_engsf._files.options import ColumnName, ColumnNames, Fills, Options


def read_observations(
    path: str | os.PathLike[str],
    *,
    time: ColumnNames | None = None,
    values: ColumnNames | None = None,
    series: ColumnName | None = None,
    sd: ColumnNames | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    fill_value: Fills | Mapping[ColumnName, Fills] | None = None,
    missing_sd: float | Mapping[ColumnName, float] | None = None,
    duplicates: str | None = None,
    sheet: str | int | None = None,
    max_megabytes: float = 100,
) -> Observations:
    """Read measurements from a table of text, or an xlsx, Parquet, NetCDF, MATLAB or NumPy file.

    Columns are given by name (letter case and spacing do not matter) or by position from 0.
    The options after `time_unit` are needed only when an error message asks for them.

    Args:
        path: The file, which may be compressed. Its format is told from its content.
        time: The time column, several to join (a date and a time of day), or False to number
            the rows from 1. By default the column with a name like `time`, `date` or `year`,
            or else the one with dates, or else a first column that rises.
        values: The n value columns. By default all others that hold numbers.
        series: The column whose entries tell the runs of the batch apart.
        sd: Columns of standard deviations: one for each value column, or one for all.
        time_unit: What one unit of model time is when the times are dates: `millisecond`,
            `second`, `minute`, `hour`, `day`, `week`, `month`, `quarter` or `year`.
        date_format: A `strptime` format (`%q` is a quarter), `excel` for serial dates, `unix` for
            seconds since 1970, or `number` for no dates.
        day_first: Whether 01/02/2024 is in February.
        decimal: `point` or `comma`.
        separator: One character, or `comma`, `semicolon`, `tab` or `space`.
        encoding: A text encoding, such as `cp1251`.
        header: The row of column names, counted from 1, or False if there is none.
        fill_value: Numbers or words that stand for a missing value, or a mapping from columns
            to their own.
        missing_sd: The standard deviation of values that have none, or a mapping by column.
        duplicates: What to keep of rows with the same time: `mean`, `first` or `last`.
        sheet: The worksheet's name, or its position from 0.
        max_megabytes: The limit on the file, on its unpacked content and on the result.

    Returns:
        Observations with `times` (T,) and `y` (batch, T, n).

    Raises:
        InputError: The file is unreadable, ambiguous or too large.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r}.")

    # Imported here because pyarrow and pandas take half a second to load.
    from torch_engsf._files.formats.loading import load_table
    from torch_engsf._files.meaning.assembly import assemble

    try:
        return assemble(load_table(Path(path), options), options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{path}: there is too little memory to read it. Use less data.") from None
