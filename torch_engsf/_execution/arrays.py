"""Results on the host, by name."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Arrays: TypeAlias = dict[str, NDArray[Any]]  # the first axis is the runs'


def join_runs(parts: Sequence[Arrays]) -> Arrays:
    """The arrays of a whole batch from those of its parts."""
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def mean_where(values: NDArray[Any], counted: NDArray[np.bool_] | bool, axis: int) -> NDArray[Any]:
    """The mean of the `counted` values; NaN where there are none."""
    counted = np.broadcast_to(counted, values.shape)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis, np.float64, where=counted) / counted.sum(axis))
