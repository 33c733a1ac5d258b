"""Running sums of each run's scores, which take no more room as cycles go by."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_engsf._execution.arrays import Arrays

METRICS = (
    *("rmse", "forecast_rmse", "rmse_all_steps", "spread", "forecast_spread", "crps"),
    *("ess", "log_likelihood", "inflation", "bandwidth", "radius"),
)


class ScoreSums:
    """Sums over all cycles, and over those after the burn-in.

    Attributes:
        arrays: `(batch, ...)`, named like `all.rmse` and `scored.rmse.count`.
    """

    def __init__(self, arrays: Arrays | None = None) -> None:
        self.arrays = dict(arrays or {})

    def add(self, segment: Arrays, present: NDArray[np.bool_] | None, is_scored: bool) -> None:
        """Count a segment's `(batch, T)` scores where the run's series is `present`."""
        if "failed_members" in segment:
            self._extend("all.failed_members", np.nan_to_num(segment["failed_members"]))
        for period in ("all", "scored") if is_scored else ("all",):
            for name in segment.keys() & METRICS:
                values = segment[name]
                counted = np.ones(values.shape, bool) if present is None else present
                self._extend(f"{period}.{name}", np.where(counted, values, 0.0))
                self._extend(f"{period}.{name}.count", counted)
            if "rank_histogram" in segment:
                key = f"{period}.rank_histogram"
                self.arrays[key] = self.arrays.get(key, 0) + segment["rank_histogram"]

    @property
    def has_passed_burn_in(self) -> bool:
        """If not, the scores are those of all cycles."""
        return "scored.spread" in self.arrays

    def scores(self) -> Arrays:
        """Each metric `(batch,)`: the log-likelihood of all cycles, and the others' time means."""
        with np.errstate(invalid="ignore"):
            means = {
                name: self._total(name) / self._total(f"{name}.count")
                for name in METRICS
                if f"all.{name}" in self.arrays
            }
        return means | {"log_likelihood": self.arrays["all.log_likelihood"]}

    def failed_members(self) -> list[int]:
        """How many members each run has had replaced."""
        counts = self.arrays.get("all.failed_members", np.zeros_like(self.arrays["all.spread"]))
        return [round(count) for count in counts.tolist()]

    def rank_histogram(self) -> NDArray[Any] | None:
        """`(batch, N + 1)`, if there is a truth."""
        return self._total("rank_histogram") if "all.rank_histogram" in self.arrays else None

    def _total(self, name: str) -> NDArray[Any]:
        return self.arrays[f"{'scored' if self.has_passed_burn_in else 'all'}.{name}"]

    def _extend(self, key: str, values: NDArray[Any]) -> None:
        # One by one, so that rounding does not depend on where segments are cut.
        terms = np.column_stack([self.arrays.get(key, np.zeros(len(values))), values])
        self.arrays[key] = terms.cumsum(1)[:, -1].copy()
