"""One cycle: a forecast, then an analysis."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._compile import EAGER, Compiler
from torch_engsf._filters.base import Evidence, Filter, Forecast, Keys
from torch_engsf._filters.state import State
from torch_engsf._loop.analysis import analysis, innovation_report
from torch_engsf._loop.locality import Locality
from torch_engsf._loop.scan import Record
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.random import Stream, stream_keys
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval, time_tensor


class Cycle:
    """A model and a filter, made ready for states that are shaped and seeded like `state`.

    Args:
        model: the model.
        filter: the filter.
        state: any state of the run.
        compiler: how to run model steps and analyses.
        wanted: which of the costlier records to make: `path`, `innovation`, `innovation_std`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        filter: Filter,
        state: State,
        compiler: Compiler = EAGER,
        wanted: Collection[str] = (),
    ) -> None:
        self.model, self.filter, self._compiler, self._wanted = model, filter, compiler, wanted
        self._noise_keys = stream_keys(state.seeds, Stream.MODEL_NOISE)
        self._analysis_keys = stream_keys(state.seeds, Stream.ANALYSIS)
        self._locality = Locality(model, filter, state)
        self._analysis_compiler = self._locality.compiler(compiler)

    def __call__(self, state: State, time: float, y: Tensor) -> tuple[State, Record]:
        """Forecast to `time`, then take in `y` `(batch, n)`."""
        evidence = self.evidence(state, time, y)
        state, forecast = self.forecast(_with_present_as_past(state), time, evidence)
        return self.analyse(state, forecast, evidence)

    def evidence(self, state: State, time: float, y: Tensor) -> Evidence:
        """`y` with the keys of the analysis that `state` is due for."""
        count = len(Keys._fields)
        keys = Keys(*self._analysis_keys.take(count, count * state.cycle))
        return Evidence(
            y, time_tensor(time, y.device), keys, self._locality.at(time), self._analysis_compiler
        )

    def forecast(
        self, state: State, time: float, evidence: Evidence | None = None
    ) -> tuple[State, Forecast]:
        """Move `state` on to `time`."""
        interval = Interval.between(
            self.model, state.time, time, self._noise_keys, state.steps, self._compiler
        )
        forecast = self.filter.forecast(state, interval, evidence, "path" in self._wanted)
        steps = state.steps + len(interval)
        moved = replace(
            state, ensemble=forecast.ensemble, past=forecast.past, time=time, steps=steps
        )
        return moved, forecast

    def analyse(self, state: State, forecast: Forecast, evidence: Evidence) -> tuple[State, Record]:
        """Condition the forecast `state` on `evidence`."""
        outcome = self._analysis_compiler(analysis)(
            self.model, self.filter, state, forecast._replace(means=None), evidence
        )
        record = outcome.report
        if forecast.means is not None:
            record["path"] = torch.cat([forecast.means[:, :-1], record["mean"]], dim=1)
        if "innovation" in self._wanted or "innovation_std" in self._wanted:
            first = forecast.ensemble if forecast.first is None else forecast.first
            record |= innovation_report(self.model, first, state.log_weights.exp(), evidence)
        analysed = replace(
            state,
            ensemble=outcome.ensemble,
            past=outcome.past,
            log_weights=outcome.log_weights,
            inflation=outcome.inflation,
            failed_at=state.failed_at.masked_fill(outcome.newly_failed, state.cycle),
            cycle=state.cycle + 1,
        )
        return analysed, record


def _with_present_as_past(state: State) -> State:
    width = state.past.shape[-1]
    if width == 0:
        return state
    past = torch.cat([state.ensemble, state.past], dim=-1)[..., :width]
    return replace(state, past=members_adjacent(past))
