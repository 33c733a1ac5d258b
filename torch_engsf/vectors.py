"""Vectors of any length, for a YAML file to name as its `_target_`."""

import numpy as np
from numpy.typing import NDArray

from torch_engsf._models.values import whole_number

__all__ = ["every", "filled"]


def filled(size: int, value: float, first: float | None = None) -> NDArray[np.float64]:
    """`size` times `value`, but for the `first` entry if that is given."""
    vector = np.full(whole_number(size, "size", least=1), float(value))
    if first is not None:
        vector[0] = first
    return vector


def every(size: int, step: int) -> NDArray[np.int64]:
    """The indices `0, step, 2·step, ...` below `size`."""
    return np.arange(0, whole_number(size, "size", least=1), whole_number(step, "step", least=1))
