"""Take a batch through a stretch of cycles."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._kernels.choice import Choice, NeedsGradient, refusal, use_kernels
from torch_engsf._loop.cycle import Cycle
from torch_engsf._loop.history import Recorder
from torch_engsf._loop.on_kernels.stretch import run_on_kernels
from torch_engsf._loop.scan import Record, scan
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._models.state_space import StateSpaceModel


class Segment(NamedTuple):
    """Checked data, with the state's dtype and device.

    Attributes:
        times: `(T,)`, float64 on the CPU.
        y: `(batch, T, n)`.
        truth: `(batch, T, m)`, or None.
        moving: `(batch,)`, false for the runs whose results will be dropped; None if none are.
    """

    times: Tensor
    y: Tensor
    truth: Tensor | None
    moving: Tensor | None = None

    def part(self, cycles: slice, moving: Tensor | None) -> "Segment":
        """The same for some of the cycles."""
        truth = None if self.truth is None else self.truth[:, cycles]
        return Segment(self.times[cycles], self.y[:, cycles], truth, moving)


class Options(NamedTuple):
    """What `assimilate` was asked to keep, and how it was asked to run."""

    keep: frozenset[str]
    lag: int
    compiler: Compiler
    checkpoint_every: int | None
    kernels: Choice


def run_cycles(
    model: StateSpaceModel, filter: Filter, state: State, segment: Segment, options: Options
) -> tuple[State, Record]:
    """The last state, and the joined record that `Recorder.history` takes."""
    tensors = state.ensemble, state.past, state.log_weights, state.inflation, state.held
    if use_kernels(options.kernels, options.compiler.enabled, model, filter, *tensors, *segment):
        try:
            return run_on_kernels(model, filter, state, segment[:3], options.keep, options.compiler)
        except NeedsGradient:
            if options.kernels is True:
                raise refusal("the model uses a tensor that wants a gradient") from None
    return _run_on_torch(model, filter, state, segment, options)


def _run_on_torch(
    model: StateSpaceModel, filter: Filter, state: State, segment: Segment, options: Options
) -> tuple[State, Record]:
    recorder = Recorder(filter, state, options.keep, segment.truth, options.lag)
    cycle = Cycle(model, filter, state, options.compiler, recorder.keep)
    # Unlike the input's, these slices' strides do not depend on T: no recompiling.
    observations = segment.y.transpose(0, 1).clone(memory_format=torch.contiguous_format).unbind()
    times = segment.times.tolist()

    def recorded_cycle(before: State, index: int) -> tuple[State, Record]:
        after, report = cycle(before, times[index], observations[index])
        if segment.moving is not None:  # left to run free, a run might blow up into the gradient
            after = where_moving(segment.moving, after, before)
        return after, recorder.report(after, report)

    last, record = scan(recorded_cycle, state, len(times), recorder, options.checkpoint_every)
    if cycle.needs_care():
        cycle = cycle.careful()
        last, record = scan(recorded_cycle, state, len(times), recorder, options.checkpoint_every)
    return last, record | {"strain": cycle.strain.unsqueeze(-1).expand(-1, len(times))}


def where_moving(moving: Tensor, after: State, before: State) -> State:
    """`after`, but `before` for the runs that are not `moving` `(batch,)`."""
    return replace(
        after,
        ensemble=members_adjacent(by_run(moving, after.ensemble, before.ensemble)),
        past=members_adjacent(by_run(moving, after.past, before.past)),
        log_weights=by_run(moving, after.log_weights, before.log_weights),
        inflation=by_run(moving, after.inflation, before.inflation),
        failed_at=by_run(moving, after.failed_at, before.failed_at),
    )


def by_run(chosen: Tensor, values: Tensor, others: Tensor | float) -> Tensor:
    """`values` `(batch, ...)` for the `chosen` `(batch,)` runs, and `others` for the rest."""
    return torch.where(chosen.reshape(-1, *[1] * (values.ndim - 1)), values, others)
