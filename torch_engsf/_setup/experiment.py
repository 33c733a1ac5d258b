"""A config made real."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._loop.smoothing import NEEDED, OF_INFLATION
from torch_engsf._models.state_space import StateSpaceModel, select_runs, values_per_run
from torch_engsf._setup.config import Config
from torch_engsf._setup.feed.following import Feed
from torch_engsf._setup.measured import Measured
from torch_engsf._setup.model_files import Version
from torch_engsf._setup.per_run import settings_per_run
from torch_engsf._setup.twin import Twin

_PREDICTED = ("mean", "std", "quantiles")


@dataclass(frozen=True)
class Experiment:
    """The model, the filter and the observations of a batch of runs.

    Attributes:
        config: with numbers for `batch`, `cycles`, `interval` and `start`.
        model: on the run's device, with the run's dtype.
        filter: on the run's device.
        source: where the observations come from.
        feed: for a file, what is to be kept of it and said about it.
        model_files: for a file, the other files that the model was made from, by path.
        remake: makes the model for some of the runs, if each has its own inputs.
        segment: the most cycles that are computed before any is recorded.
        on_kernels: whether the C++ kernels run the cycles.
    """

    config: Config
    model: StateSpaceModel
    filter: Filter
    source: Twin | Measured
    feed: Feed | None = None
    model_files: dict[str, Version] = field(default_factory=dict)
    remake: Callable[[slice], StateSpaceModel] | None = None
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
    def settled(self) -> int:
        """The cycles whose records no later observation adds to. The last checkpoint lies here."""
        return int(max(0, self.config["cycles"] - self.config["leads"]))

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
        """The recorded series that a run gives: `keep`, and what the reports need."""
        needed = ["mean", "std", "quantiles", "innovation", "innovation_std"]
        if isinstance(self.source, Twin):
            needed = ["truth"] if self.lag else []
        needed += [f"lead_{name}" for name in _PREDICTED if self.config["leads"]]
        kept = [name for name in self.config["keep"] if name != "smoothed_ensemble"]
        return list(dict.fromkeys([*kept, *needed]))

    @property
    def predicts(self) -> bool:
        """Whether predictions of the observations are scored: on a file, or with leads."""
        is_older = "no_predictions" in self.config.get("legacy", [])
        return bool(self.config["leads"]) or (isinstance(self.source, Measured) and not is_older)

    @property
    def series(self) -> list[str]:
        """What is recorded for every run and cycle: the `results`, and what the rest comes from."""
        lagged = ("lagged_mean", "lagged_std") if self.lag else ()
        needed = [*NEEDED, *OF_INFLATION] if self.smooths_all else [*lagged]
        needed += ["radius"] * (self.smooths_all and self.filter.radius == "auto")
        if self.predicts:
            scored = "lead" if self.config["leads"] else "predicted"
            needed += [f"{scored}_crps", f"{scored}_pit"]
        if self.predicts and isinstance(self.source, Measured):
            needed += [f"predicted_{name}" for name in _PREDICTED]
        if self.model.observation.outliers is not None:
            needed += ["innovation", "innovation_std"]
        if isinstance(self.source, Twin) and {"innovation", "lead_pit"} & {*needed}:
            needed += ["y"]
        return list(dict.fromkeys([*self.results, *needed]))

    def model_for(self, runs: slice) -> StateSpaceModel:
        """The model of a part of the batch, with what the file says of those runs."""
        model, batch = self.model, len(self.seeds)
        if self.remake is not None and len(self.seeds[runs]) < batch:
            model = self.remake(runs)
        if all(value.runs == batch for value in values_per_run(model)) or model is self.model:
            model = select_runs(model, runs)
        if isinstance(self.source, Measured):
            return self.source.with_own_noise(model, runs, self.like.device)
        return model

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

    def observation_names(self, size: int) -> list[str]:
        """The file's names for the `size` components, or y0, y1, ..."""
        if isinstance(self.source, Measured):
            return list(self.source.file.names)
        return [f"y{index}" for index in range(size)]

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
