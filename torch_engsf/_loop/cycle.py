"""One cycle: a forecast, then an analysis."""

import copy
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._compile import EAGER, Compiler
from torch_engsf._filters.base import Evidence, Filter, Forecast, Keys
from torch_engsf._filters.evidence.confront import redraw_failed
from torch_engsf._filters.state import State
from torch_engsf._loop import shield
from torch_engsf._loop.analysis import analysis
from torch_engsf._loop.locality import Locality
from torch_engsf._loop.scan import Record
from torch_engsf._maths.device import exact_products, may_read, without_waiting
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.gain import strain_limit
from torch_engsf._maths.random import Stream, stream_keys
from torch_engsf._models.dynamics import Linear
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval, time_tensor

_Stepped = tuple[State, Record]  # named, as torch.compile cannot subscript in a nested signature
_Step = Callable[["Cycle", State, Tensor], _Stepped]


class Cycle:
    """A model and a filter, made ready for states that are shaped and seeded like `state`.

    A cycle cures an ill-conditioned gain, and a failure under gradients, when it sees them. On a
    GPU or compiled it does not look. It only takes note, and `needs_care` then says that the
    cycles must be run again by `careful()`.

    Args:
        model: the model.
        filter: the filter.
        state: any state of the run.
        compiler: how to run model steps and analyses.
        wanted: which of the costlier records to make: `path`, `innovation`, `innovation_std`.

    Attributes:
        strain: `(batch,)`, the largest trace of `cov(z)` that any analysis so far has met.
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
        self._noise_keys = stream_keys(state._key_seeds, Stream.MODEL_NOISE)
        self._analysis_keys = stream_keys(state._key_seeds, Stream.ANALYSIS)
        self._locality = Locality(model, filter, state)
        self._analysis_compiler = self._locality.compiler(compiler)
        self._may_wait = state.ensemble.device.type == "cpu"
        self.strain = state.ensemble.new_zeros(len(state.seeds))
        self._unshielded: Tensor | None = None  # whether a failure has reached the gradients

    def __call__(self, state: State, time: float, y: Tensor) -> tuple[State, Record]:
        """Forecast to `time`, then take in `y` `(batch, n)`."""

        def step(cycle: Cycle, state: State, y: Tensor) -> _Stepped:
            evidence = cycle.evidence(state, time, y)
            moved, forecast = cycle.forecast(_with_present_as_past(state), time, evidence)
            return cycle.analyse(moved, forecast, evidence)

        return self._run(step, state, y)

    def forecast_only(self, state: State, time: float) -> tuple[State, Record]:
        """The first half of a cycle, with its failed members and runs dealt with."""

        def step(cycle: Cycle, state: State, _: Tensor) -> _Stepped:
            state, _forecast = cycle.forecast(state, time)
            key = cycle._keys(state).resampling
            ensemble, past, count = redraw_failed(
                cycle.model, cycle.filter, state, key, state.ensemble, state.past
            )
            blew_up = ~ensemble.isfinite().all(-1).all(-1) & (state.failed_at < 0)
            failed_at = state.failed_at.masked_fill(blew_up, state.cycle)
            state = replace(state, ensemble=ensemble, past=past, failed_at=failed_at)
            return state, {"failed_members": count.unsqueeze(-1)}

        return self._run(step, state, state.inflation)

    def analyse_only(self, state: State, y: Tensor) -> tuple[State, Record]:
        """The second half of a cycle."""

        def step(cycle: Cycle, state: State, y: Tensor) -> _Stepped:
            evidence = cycle.evidence(state, state.time, y)
            return cycle.analyse(state, Forecast(state.ensemble, state.past), evidence)

        return self._run(step, state, y)

    def needs_care(self) -> bool:
        """Whether the cycles so far met what they could not cure. This waits for the device."""
        looked = self._may_wait and not self._compiler.enabled
        if looked or not may_read(self.strain):
            return False
        strained = (self.strain > strain_limit(self.strain.dtype)).any()
        return bool(strained or self._unshielded)

    def careful(self) -> "Cycle":
        """This cycle, eager and free to wait for the device."""
        twin = copy.copy(self)
        twin._compiler = twin._analysis_compiler = EAGER
        twin._may_wait, twin.strain = True, torch.zeros_like(self.strain)
        return twin

    def evidence(self, state: State, time: float, y: Tensor) -> Evidence:
        """`y` with the keys of the analysis that `state` is due for."""
        moment, lists = time_tensor(time, y.device), self._locality.at(time)
        return Evidence(y, moment, self._keys(state), lists, self._analysis_compiler)

    def forecast(
        self, state: State, time: float, evidence: Evidence | None = None
    ) -> tuple[State, Forecast]:
        """Move `state` on to `time`."""
        interval = Interval.between(
            self.model, state.time, time, self._noise_keys, state.steps, self._compiler
        )
        has_own_products = self.filter.forecasts > 1 or isinstance(self.model.dynamics, Linear)
        with exact_products() if self._compiler.enabled and has_own_products else nullcontext():
            forecast = self.filter.forecast(state, interval, evidence, "path" in self._wanted)
        moved = replace(
            state,
            ensemble=forecast.ensemble,
            past=forecast.past,
            time=time,
            steps=state.steps + len(interval),
            held=forecast.held,
            held_times=forecast.held_times,
        )
        return moved, forecast

    def analyse(self, state: State, forecast: Forecast, evidence: Evidence) -> tuple[State, Record]:
        """Condition the forecast `state` on `evidence`."""
        with exact_products() if self._compiler.enabled else nullcontext():
            # What changes from cycle to cycle is left out, or it would be compiled each time.
            outcome = self._analysis_compiler(analysis)(
                self.model,
                self.filter,
                replace(state, held=None, held_times=()),
                forecast._replace(means=None, held=None, held_times=()),
                evidence,
                "innovation" in self._wanted or "innovation_std" in self._wanted,
            )
        record, self.strain = outcome.report, self.strain.maximum(outcome.strain)
        if forecast.means is not None:
            record["path"] = torch.cat([forecast.means[:, :-1], record["mean"]], dim=1)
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

    def _keys(self, state: State) -> Keys:
        count = len(Keys._fields)
        return Keys(*self._analysis_keys.take(count, count * state.cycle))

    def _run(self, step: _Step, state: State, y: Tensor) -> tuple[State, Record]:
        """`step`, and again behind a shield if anything failed in it that has a gradient."""
        with nullcontext() if self._may_wait else without_waiting():
            after, record = first = step(self, state, y)
        if not shield.carries_gradient(after, record):
            return first
        failed = after.failed_at >= 0
        hurt = failed.any() | (record["failed_members"] > 0).any()
        if not (self._may_wait and may_read(hurt)):
            self._unshielded = hurt if self._unshielded is None else self._unshielded | hurt
            return first
        if not hurt:
            return first
        if failed.all():  # only the earlier cycles have anything to teach
            return after.detach(), {name: value.detach() for name, value in record.items()}
        twin = self.careful()
        twin.model = shield.shielded_model(self.model, failed)
        return shield.merged(failed, first, step(twin, *shield.with_stand_ins(state, y, failed)))


def _with_present_as_past(state: State) -> State:
    width = state.past.shape[-1]
    if width == 0:
        return state
    past = torch.cat([state.ensemble, state.past], dim=-1)[..., :width]
    return replace(state, past=members_adjacent(past))
