"""A config made real."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._loop.series.smoothing import NEEDED
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._setup.config import Config
from torch_engsf._setup.measured import Measured
from torch_engsf._setup.per_run import settings_per_run
from torch_engsf._setup.twin import Twin


@dataclass(frozen=True)
class Experiment:
    """The model, the filter and the observations of a batch of runs.

    Attributes:
        config: with numbers for `batch`, `cycles`, `interval` and `start`.
        model: on the run's device, with the run's dtype.
        filter: on the run's device.
        source: where the observations come from.
        segment: the most cycles that are computed before any is recorded.
        on_kernels: whether the C++ kernels run the cycles.
    """

    config: Config
    model: StateSpaceModel
    filter: Filter
    source: Twin | Measured
    segment: int = 1
    on_kernels: bool = False

    @property
    def like(self) -> Tensor:
        """An empty tensor with the run's dtype and device."""
        return self.model.prior.template

    @property
    def length(self) -> int:
        """The number of cycles, those of a forecast included."""
        return int(self.config["cycles"] + self.config["forecast"])

    @property
    def seeds(self) -> range:
        """One for each run."""
        return range(self.config["seed"], self.config["seed"] + self.config["batch"])

    @property
    def forecasts(self) -> int:
        """How many one-cycle forecasts the filter makes in a cycle."""
        return int(getattr(self.filter, "cycle_forecasts", self.filter.forecasts))

    @property
    def smooths_all(self) -> bool:
        """Whether the whole series is smoothed, by a pass backward after the last cycle."""
        return bool(self.config["lag"] == "all")

    @property
    def lag(self) -> int:
        """How many earlier ensembles a state holds."""
        return 1 if self.smooths_all else int(self.config["lag"])

    @property
    def results(self) -> list[str]:
        """The series that a finished run gives: `keep`, and what the reports need."""
        needed = ["mean", "std", "quantiles", "innovation", "innovation_std"]
        if isinstance(self.source, Twin):
            needed = ["truth"] if self.lag else []
        return list(dict.fromkeys([*self.config["keep"], *needed]))

    @property
    def series(self) -> list[str]:
        """What is recorded for every run and cycle: the `results`, and what smoothing needs."""
        needed = NEEDED if self.smooths_all else ("lagged_mean", "lagged_std") if self.lag else ()
        return list(dict.fromkeys([*self.results, *needed]))

    def times(self, first: int = 0, last: int | None = None) -> Tensor:
        """The times of the cycles from `first` up to `last`, float64."""
        if isinstance(self.source, Measured):
            return torch.tensor(self.source.times[first:last])
        counts = torch.arange(first, self.length if last is None else last).double() + 1
        times: Tensor = self.config["start"] + self.config["interval"] * counts
        return times

    def failures(self, failed_at: NDArray[Any]) -> NDArray[Any]:
        """`failed_at` `(batch,)`, less what befell a series after its own last row."""
        if not isinstance(self.source, Measured) or self.config["forecast"]:
            return failed_at
        return np.where(failed_at < self.source.lengths, failed_at, -1)

    def per_run(self) -> dict[str, list[Any]]:
        """The settings that each run has its own value of."""
        return settings_per_run(model=self.model, filter=self.filter)

    def observed_variables(self) -> list[int] | None:
        """The variable that each observation measures, if the operator picks fixed variables."""
        picked = picked_variables(self.model)
        return None if picked is None else list(picked)

    def variable_names(self, count: int | None = None) -> list[str]:
        """The config's `variables`; else the file's names for what it measures, or x0, x1, ...

        Args:
            count: give only this many of the first.
        """
        if self.config["variables"] is not None:
            return list(self.config["variables"][:count])
        plain = [f"x{index}" for index in range(self.model.prior.dim)[:count]]
        names = plain.copy()
        if isinstance(self.source, Measured):
            observed = self.observed_variables() or []
            sensors = Counter(observed)
            for index, name in zip(observed, self.source.file.names, strict=False):
                if sensors[index] == 1 and index < len(names):
                    names[index] = name
        return names if len(set(names)) == len(names) else plain


def picked_variables(model: StateSpaceModel) -> Sequence[int] | None:
    """`Experiment.observed_variables`, without a list of them all for the identity."""
    observation, dim = model.observation, model.prior.dim
    if observation.moving_indices is not None:
        return None
    if observation.indices is not None:
        return list((observation.indices % dim).tolist())
    return range(dim) if observation.function is None and observation.matrix is None else None
