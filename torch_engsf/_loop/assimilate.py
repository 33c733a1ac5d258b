"""Filter a whole series."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.settings import switch
from torch_engsf._filters.state import State
from torch_engsf._loop import inputs
from torch_engsf._loop.cycle import Cycle
from torch_engsf._loop.health import warn_of_blow_ups, warn_of_collapse
from torch_engsf._loop.history import Recorder
from torch_engsf._loop.result import Result
from torch_engsf._loop.scan import Record, scan
from torch_engsf._loop.steps import DEFAULT_MEMBERS, draw_state, with_lag
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike, whole_number


def assimilate(
    model: StateSpaceModel,
    filter: Filter,
    y: TensorLike,
    times: TensorLike,
    *,
    members: int | None = None,
    batch: int | None = None,
    seed: int = 0,
    start: float = 0.0,
    state: State | None = None,
    truth: TensorLike | None = None,
    keep: Collection[str] = ("mean", "std"),
    lag: int | None = None,
    compile: bool = False,
    checkpoint_every: int | None = None,
) -> Result:
    """Estimate the state at `times` from the observations `y`.

    The work is done in the wider dtype of `y` and the prior's mean, and on the GPU if either is.

    Args:
        model: the system.
        filter: the method.
        y: `(T, n)` or `(batch, T, n)`. NaN means missing.
        times: `(T,)`, increasing. An observation at `start` gets no forecast before it.
        members: the ensemble's size N; 100 unless given.
        batch: filter one series under this many seeds.
        seed: run `b` has the seed `seed + b`.
        start: when the prior holds.
        state: carry on from here. It brings its own seeds, time, dtype and device.
        truth: `(T, m)` or `(batch, T, m)`, to score against.
        keep: the series to keep in `Result.history`: `mean`, `std`, `forecast_mean`,
            `forecast_std`, `quantiles` (2.5, 25, 50, 75 and 97.5%), `innovation`,
            `innovation_std`, `ensemble`, `log_weights`, and `path`, the mean at every model step.
        lag: also smooth: estimate each time from the observations up to `lag` cycles later.
        compile: run model steps and analyses through `torch.compile`.
        checkpoint_every: for gradients, store one state in this many cycles and recompute the
            rest in the backward pass, with the same noise.
    """
    inputs.check_kinds(model, filter)
    filter.check(model)
    if state is not None:
        _check_continuation(model, filter, state, members)
    start = inputs.read_time(start, "start") if state is None else state.time
    times = inputs.read_times(times, start, model.dynamics.dt)
    y = inputs.read_series(y, "y", len(times))
    truth = None if truth is None else inputs.read_series(truth, "truth", len(times))
    batch = inputs.batch_size(
        batch,
        [model, filter],
        y=inputs.runs_of(y),
        truth=inputs.runs_of(truth),
        state=None if state is None else len(state.seeds),
    )
    if state is None:
        size = DEFAULT_MEMBERS if members is None else members
        state = draw_state(
            model, filter, size, batch, seed, start, inputs.working_template(model, y)
        )
    elif state.cycle > 0 and times[0] == start:
        raise InputError(f"The state has already reached time {start:.10g}; give only later times.")
    lag = state.past.shape[-1] // model.prior.dim if lag is None else whole_number(lag, "lag", 0)
    if checkpoint_every is not None:
        whole_number(checkpoint_every, "checkpoint_every", least=1)
    inputs.check_forecasts(model, state, times)
    inputs.check_observations(model, state, times, y)
    truth = None if truth is None else truth.to(state.ensemble).expand(batch, -1, -1)
    recorder = Recorder(filter, state, keep, truth, lag)
    recorder.check(state, y.shape[1:])

    state = with_lag(filter, state, lag)
    cycle = Cycle(model, filter, state, Compiler(switch(compile, "compile")), recorder.keep)
    observations, moments = _by_time(y, state).unbind(), times.tolist()

    def recorded_cycle(state: State, index: int) -> tuple[State, Record]:
        state, report = cycle(state, moments[index], observations[index])
        return state, recorder.report(state, report)

    last, record = scan(recorded_cycle, state, len(times), recorder, checkpoint_every)
    result = Result(times, last, recorder.history(record, last))
    warn_of_blow_ups(last, since=state)
    warn_of_collapse(filter, last, result.ess)
    return result


def _check_continuation(
    model: StateSpaceModel, filter: Filter, state: State, members: int | None
) -> None:
    inputs.check_state(model, filter, state)
    size = state.ensemble.shape[-2]
    if members not in (None, size) and not filter.is_exact:
        raise InputError(f"members is {members} but the state has {size}; leave members out.")


def _by_time(series: Tensor, state: State) -> Tensor:
    """`(T, batch, n)`. Unlike the input's, a slice's strides do not depend on T: no recompiling."""
    series = series.to(state.ensemble).expand(len(state.seeds), -1, -1)
    return series.transpose(0, 1).clone(memory_format=torch.contiguous_format)
