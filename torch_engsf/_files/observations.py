"""What a data file holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torch_engsf._errors import InputError
from torch_engsf._files.clock import Clock, Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements on one time axis, with the user's own names and times.

    Attributes:
        times: (T,) strictly increasing. Numbers are kept; dates count units since the first.
        y: (batch, T, n) values, NaN where missing.
        sd: (batch, T, n) standard deviations, NaN exactly where `y` is; None if there are none.
        names: The n value columns.
        series: The name of each run of the batch; None without a series column.
        time_name: The time column.
        series_name: The series column, if any.
        labels: (T,) the times as they should be written back: numbers or ISO dates.
        present: (batch, T) whether that series has a row at that time.
    """

    times: Floats
    y: Floats
    sd: Floats | None
    names: tuple[str, ...]
    series: tuple[str, ...] | None
    time_name: str
    series_name: str | None
    labels: NDArray[Any]
    present: NDArray[np.bool_]
    _clock: Clock | None = field(default=None, repr=False)
    _description: tuple[str, ...] = field(default=(), repr=False)

    def label(self, times: ArrayLike) -> NDArray[Any]:
        """Labels for any model times, such as those of a forecast, in the shape of `times`."""
        numbers = np.asarray(times, dtype=np.float64)
        if not np.isfinite(numbers).all():
            raise InputError("Only finite times have labels; remove NaN and infinity from times.")
        if self._clock is None:
            return whole_if_possible(numbers)
        return self._clock.spell(self._clock.dates(numbers))


def _labels(file: Observations) -> Any:
    """`labels` may be given as a function, since spelling dates takes longer than reading them."""
    if callable(vars(file)["labels"]):
        vars(file)["labels"] = vars(file)["labels"]()
    return vars(file)["labels"]


Observations.labels = property(_labels, lambda file, given: vars(file).update(labels=given))  # type: ignore


def describe(file: Observations) -> list[str]:
    """Lines that say what the reader took for the time, the values, the series and the gaps."""
    return list(file._description)


def time_of(file: Observations, date: str) -> float:
    """The model time of a date, which is in ISO 8601 or spelled as in the file."""
    from torch_engsf._files.meaning.dates import read_one_date

    if file._clock is None:
        raise InputError(f"the file's times are numbers, so give a number in place of {date!r}.")
    return float(file._clock.times(read_one_date(date, file._clock))[0])


def whole_if_possible(numbers: Floats) -> NDArray[Any]:
    """Integers if no number has a fraction, so that 1871 is not written back as 1871.0."""
    is_whole = (numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**63)
    return numbers.astype(np.int64 if is_whole.all() else np.float64)
