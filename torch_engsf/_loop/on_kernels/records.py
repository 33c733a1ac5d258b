"""The series that the kernels write into, which become the same record as torch's."""

import itertools
from collections.abc import Collection

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._kernels.filters import reports_bandwidth
from torch_engsf._kernels.library import Spec, shared
from torch_engsf._kernels.steps import Steps
from torch_engsf._loop.history import Recorder
from torch_engsf._loop.result import KEEPABLE
from torch_engsf._loop.scan import Record

_ALWAYS = ("spread", "forecast_spread", "log_likelihood", "ess", "inflation", "failed_members")
_MOMENTS = ("mean", "std", "forecast_mean", "forecast_std")
_BY_MEMBER = ("ensemble", "past")  # stored with the members adjacent


class Series:
    """Room for what the cycles of `steps` report. What a failed run never writes stays NaN.

    Args:
        filter: the run's filter.
        state: its state before those cycles.
        steps: their steps.
        size: the number of observations.
        truth: `(batch, T, m)`, or None.
        keep: the names of the large series to keep.
    """

    def __init__(
        self,
        filter: Filter,
        state: State,
        steps: Steps,
        size: int,
        truth: Tensor | None,
        keep: Collection[str],
    ) -> None:
        batch, members, dim = state.ensemble.shape
        self._filter, self._state, self._truth, self._keep = filter, state, truth, keep
        self._lag = state.past.shape[-1] // dim
        self._path_starts = list(itertools.accumulate((n or 1 for n in steps.counts), initial=0))
        wanted = set(keep)
        if "quantiles" in wanted:
            wanted |= {"mean", "std", "ensemble", "log_weights"}
        if wanted & {"innovation", "innovation_std"}:
            wanted |= {"innovation", "innovation_std"}

        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_MOMENTS, (dim,))
        shapes |= {"innovation": (size,), "innovation_std": (size,), "log_weights": (members,)}
        shapes |= dict.fromkeys(_BY_MEMBER if self._lag else ["ensemble"], (dim, members))
        shapes = {name: shape for name, shape in shapes.items() if name in wanted}
        shapes |= dict.fromkeys(_ALWAYS, ())
        shapes |= {"bandwidth": ()} if reports_bandwidth(filter) else {}
        shapes |= {"lagged_mean": (dim,), "lagged_std": (dim,)} if self._lag else {}
        shapes |= {} if truth is None else dict.fromkeys(("rmse", "forecast_rmse", "crps"), ())
        full = {name: (batch, len(steps.counts), *shape) for name, shape in shapes.items()}
        full |= {"path": (batch, self._path_starts[-1], dim)} if "path" in wanted else {}
        self._series = {name: state.ensemble.new_full(s, torch.nan) for name, s in full.items()}
        self._series["strain"] = state.ensemble.new_zeros(batch, len(steps.counts))
        if "log_weights" in wanted:  # which a failed run keeps
            self._series["log_weights"][:] = state.log_weights.unsqueeze(1)
        if truth is not None:
            self._series["rank_histogram"] = torch.zeros(batch, 1, members + 1, dtype=torch.long)

    def describe(self) -> Spec:
        """For `Recorder` in kernels/loop/history.hpp."""
        arrays = self._series | {"path_starts": torch.tensor(self._path_starts)}
        arrays |= {} if self._truth is None else {"truth": self._truth}
        return {name: shared(values) for name, values in arrays.items()}

    def enter(self, runs: Tensor, cycle: int, state: State, report: Record) -> None:
        """Write what torch made of one `cycle` for the chosen `runs` `(batch,)`."""
        recorder = Recorder(self._filter, state, self._series.keys(), self._truth, self._lag)
        record = recorder.condense(recorder.report(state, report), range(cycle, cycle + 1))
        for name, series in self._series.items():
            values = (record[name].mT if name in _BY_MEMBER else record[name])[runs]
            if name == "rank_histogram":
                series[runs] += values
            elif name == "log_weights":
                series[runs, cycle:] = values
            elif name == "path":
                end = self._path_starts[cycle + 1]
                series[runs, end - values.shape[1] : end] = values
            else:
                series[runs, cycle : cycle + 1] = values

    def record(self) -> Record:
        """What is kept."""
        record = {name: v.mT if name in _BY_MEMBER else v for name, v in self._series.items()}
        if "quantiles" in self._keep:
            recorder = Recorder(self._filter, self._state, self._keep, None, self._lag)
            record["quantiles"] = recorder.marginals(record).quantiles()
        return {name: v for name, v in record.items() if name in self._keep or name not in KEEPABLE}
