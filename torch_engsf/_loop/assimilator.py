"""A job that is checked and prepared once, and then takes in observations."""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import torch
from torch.utils.checkpoint import checkpoint

from torch_engsf._compile import Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.settings import switch
from torch_engsf._filters.state import State
from torch_engsf._kernels.choice import read_choice
from torch_engsf._loop import inputs
from torch_engsf._loop.backends.base import Backend, Stretch
from torch_engsf._loop.backends.eager import Eager
from torch_engsf._loop.backends.exact_online import Position
from torch_engsf._loop.health import warn_of_new_rules, warn_of_setup
from torch_engsf._loop.health.review import review
from torch_engsf._loop.planner import MOMENTS, Planner
from torch_engsf._loop.record import read_keep
from torch_engsf._loop.recovery import Recovery
from torch_engsf._loop.result import Analysis, Result
from torch_engsf._loop.series.call import Call
from torch_engsf._loop.series.own_times import by_groups, has_own_times
from torch_engsf._loop.start import (
    initial_state,
    with_usable_window,
)
from torch_engsf._maths.device import host_default
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike, whole_number
from torch_engsf._tracing.errors import NeedsGradient, Untraceable


class Assimilator:
    """A model and a filter, made ready once for any number of steps or series.

    The arguments are those of `assimilate`. Without a `state`, the first observation decides the
    dtype, the device and the batch, as it does there. A call that raises leaves `state` as it was.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        filter: Filter,
        *,
        members: int | None = None,
        batch: int | None = None,
        seed: int = 0,
        start: float = 0.0,
        state: State | None = None,
        kernels: bool | Literal["auto"] = "auto",
        compile: bool = False,
    ) -> None:
        inputs.check_kinds(model, filter)
        start, compiler = inputs.read_time(start, "start"), Compiler(switch(compile, "compile"))
        self._planner = Planner(
            model, filter, members, batch, seed, start, read_choice(kernels), compiler
        )
        self._position = Position()
        if state is not None:
            self.state = state

    @property
    def state(self) -> State:
        """Where the job stands. Save it to carry on elsewhere, or set it to go on from another."""
        if (state := self._position.state) is not None:
            return state
        job = self._planner
        return initial_state(
            job.model,
            job.filter,
            members=job.members,
            batch=job.batch,
            seed=job.seed,
            start=job.start,
        )

    @state.setter
    def state(self, state: State) -> None:
        model, filter = self._planner.model, self._planner.filter
        inputs.check_state(model, filter, state, self._planner.members)
        if self._position.state is None:
            warn_of_setup(model, state.ensemble.device)
        if "surprise" not in vars(state) and state.cycle > 0:  # an earlier release pickled it
            warn_of_new_rules(filter)
        self._position = Position(with_usable_window(model, filter, state))

    def step(self, y: TensorLike, time: float) -> Analysis:
        """Forecast to `time`, and take in `y`, `(n,)` or `(batch, n)`."""
        if (analysis := self._position.step(y, time)) is not None:
            return analysis
        call = self._read(inputs.read_row(y), [inputs.read_time(time, "time")])
        analysis = self._run(call)._only()
        self._position.prepare(call)
        return analysis

    def assimilate(
        self,
        y: TensorLike,
        times: TensorLike,
        *,
        truth: TensorLike | None = None,
        keep: Collection[str] = MOMENTS,
        lag: int | Literal["all"] | None = None,
        lengths: TensorLike | None = None,
        leads: int = 0,
        checkpoint_every: int | None = None,
    ) -> Result:
        """Take in a series, as the function `assimilate` does."""
        if not has_own_times(times, self._position.state):
            call = self._read(y, times, truth, keep, lag, lengths, leads)
            return self._run(call, checkpoint_every)
        if "path" in read_keep(keep):
            raise InputError("Runs with their own times have paths of unlike lengths; keep none.")

        def of_group(model: StateSpaceModel, filter: Filter, state: State, **data: Any) -> Result:
            job = copy.copy(self)
            job._planner = replace(self._planner, model=model, filter=filter, batch=None)
            job._position = Position(state)
            return job.assimilate(
                **data, keep=keep, lag=lag, leads=leads, checkpoint_every=checkpoint_every
            )

        result = by_groups(of_group, self._planner, self._position.state, times, y, truth, lengths)
        self._position = Position(result.state)
        return result

    def _read(self, *arguments: Any, **named: Any) -> Call:
        return self._planner.plan(self._position.state, *arguments, **named)

    def _run(self, call: Call, checkpoint_every: int | None = None, warns: bool = True) -> Result:
        """Take `call` through its cycles, a stretch at a time."""
        if checkpoint_every is not None:
            whole_number(checkpoint_every, "checkpoint_every", least=1)
        backend = active = call.backends.best(call.state, call.whole)
        try:
            with host_default(call.state.ensemble.device):
                while call.done < call.whole.cycles:
                    state, every = (
                        call.state,
                        checkpoint_every if isinstance(active, Eager) else None,
                    )
                    stretch = call.next_stretch(
                        every or active.most_cycles(state, call.whole), active
                    )
                    try:
                        if every and torch.is_grad_enabled():
                            progress = _checkpointed(active, state, stretch)
                        else:
                            progress = active.run(state, stretch)
                    except (NeedsGradient, Untraceable) as obstacle:
                        backend = active = call.backends.torch(str(obstacle))
                        continue
                    call.add(progress)
                    active = backend
                    if call.state.cycle < state.cycle + stretch.cycles:
                        active = Recovery(call.job, call.state, progress.forecast)
                result, record = call.finish()
                review(call.job, call.first, call.state, call.whole, record, warns)
        except BaseException as error:
            _attach_result(error, call, active)
            raise
        self._position = Position(result.state)
        return result


def _attach_result(error: Any, call: Call, backend: Backend) -> None:
    """A second fault on the way must not hide `error`."""
    with suppress(Exception):
        error.result = None
        call.add(backend.salvage())
    with suppress(Exception):
        if call.done:
            error.result = call.finish()[0]
            error.add_note(f"The exception's `result` holds the {call.done} cycles before it.")


def _checkpointed(backend: Backend, state: State, stretch: Stretch) -> Any:
    # Only a bare tensor tells it whose generator to rewind, for a network's dropout.
    return checkpoint(lambda _: backend.run(state, stretch), state.seeds, use_reentrant=False)
