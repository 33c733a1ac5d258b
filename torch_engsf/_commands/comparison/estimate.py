"""A mean over seeds with its confidence interval."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """If any seed failed, `mean` and `margin` are NaN: the survivors would flatter the filter.

    Attributes:
        mean: over seeds.
        margin: half the width of the interval; NaN for a single seed.
        seeds: how many there were.
        failed: how many of them have no finite value.
    """

    mean: float
    margin: float
    seeds: int
    failed: int

    @classmethod
    def of(cls, per_seed: ArrayLike) -> Self:
        """From `(seeds,)`, where None and NaN mark failures. Give differences for a paired one."""
        values = np.asarray(per_seed, dtype=np.float64)
        if failed := int((~np.isfinite(values)).sum()):
            return cls(math.nan, math.nan, len(values), failed)
        return cls(float(values.mean()), float(margin(values)), len(values), 0)

    def text(self, sign: str = "-") -> str:
        """Rounded to two digits of the margin. `sign="+"` suits a difference."""
        if self.failed:
            return f"{self.failed} of {self.seeds} failed"
        if math.isnan(self.margin):
            return f"{self.mean:{sign}{'.2f' if 10 <= abs(self.mean) < 1e9 else '.4g'}}"
        scale = max(self.margin, 1e-4 * abs(self.mean)) or 1.0
        digits = max(0, 1 - math.floor(math.log10(scale)))
        return f"{self.mean:{sign}.{digits}f} ± {self.margin:.{digits}f}"


def margin(values: NDArray[Any]) -> NDArray[Any]:
    """Half the width of Student's interval for the mean over the first axis."""
    count = len(values)
    if count < 2:
        return np.full(values.shape[1:], np.nan)
    quantile = stdtrit(count - 1, (1 + CONFIDENCE) / 2)
    return np.asarray(quantile * values.std(0, ddof=1) / math.sqrt(count))
