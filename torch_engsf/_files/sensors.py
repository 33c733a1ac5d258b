"""Sensors that report at different times, on one time axis."""

import numpy as np
from numpy.typing import ArrayLike

from torch_engsf._errors import InputError
from torch_engsf._files.clock import Floats

_ROUNDING = 4 * np.finfo(np.float64).eps


def merge_sensors(*sensors: tuple[ArrayLike, ArrayLike]) -> tuple[Floats, Floats]:
    """Put sensors side by side on the union of their times, with NaN where one is silent.

    Times that differ only by float64 rounding, such as 0.3 and 3 * 0.1, are one time.

    Args:
        *sensors: Pairs of times (T_i,) and values (T_i,), (T_i, n_i) or (batch, T_i, n_i).
            A sensor without a batch axis is shared by all runs.

    Returns:
        Increasing times (T,), and values (T, n) or (batch, T, n), where n is the sum of the n_i.
    """
    if not sensors:
        raise InputError("merge_sensors needs at least one (times, y) pair.")
    checked = [_check(sensor, number) for number, sensor in enumerate(sensors)]
    try:
        batch = np.broadcast_shapes(*(y.shape[:-2] for _, y in checked))
    except ValueError:
        shapes = [y.shape for _, y in checked]
        raise InputError(f"The sensors' shapes {shapes} need the same batch size.") from None

    union = np.unique(np.concatenate([times for times, _ in checked]))
    union = union[np.diff(union, prepend=-np.inf) > _ROUNDING * np.abs(union)]
    blocks = []
    for number, (times, y) in enumerate(checked):
        steps = np.searchsorted(union, times, side="right") - 1
        if len(np.unique(steps)) < len(steps):
            repeated = union[np.bincount(steps).argmax()]
            raise InputError(f"Sensor {number} repeats the time {repeated:g}. Keep one reading.")
        block = np.full((*batch, len(union), y.shape[-1]), np.nan)
        block[..., steps, :] = y
        blocks.append(block)
    return union, np.concatenate(blocks, axis=-1)


def _check(sensor: tuple[ArrayLike, ArrayLike], number: int) -> tuple[Floats, Floats]:
    try:
        times, y = (
            np.ma.filled(np.ma.asarray(part).astype(np.float64, casting="same_kind"), np.nan)
            for part in sensor
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Sensor {number} must be a pair (times, y) of arrays of real numbers ({error})."
        ) from None
    if y.ndim == 1:
        y = y[:, None]
    if times.ndim != 1 or y.ndim not in (2, 3) or y.shape[-2] != len(times):
        raise InputError(
            f"Sensor {number} has times {times.shape} and y {y.shape}. Give times (T,) and "
            "y (T,), (T, n) or (batch, T, n)."
        )
    if not np.isfinite(times).all() or np.isinf(y).any():
        raise InputError(f"Sensor {number} needs finite times and values; NaN in y means missing.")
    return times, y
