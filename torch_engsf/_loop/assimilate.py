"""Filter a whole series."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal

from torch_engsf._compile import Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.settings import switch
from torch_engsf._filters.state import State
from torch_engsf._kernels.choice import read_choice
from torch_engsf._loop import inputs
from torch_engsf._loop.health import warn_of_errors, warn_of_failures
from torch_engsf._loop.history import Recorder, read_keep
from torch_engsf._loop.probes import is_trial_due, refuse_own_noise, warn_of_unstable_steps
from torch_engsf._loop.result import Result
from torch_engsf._loop.series.lengths import (
    lengths_from,
    read_lengths,
    run_to_lengths,
    without_padding,
)
from torch_engsf._loop.series.segment import Options, Segment, run_cycles
from torch_engsf._loop.series.smoothing import NEEDED, smooth_series
from torch_engsf._loop.steps import DEFAULT_MEMBERS, draw_state, with_lag
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike, as_tensor, whole_number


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
    lag: int | Literal["all"] | None = None,
    lengths: TensorLike | None = None,
    kernels: bool | Literal["auto"] = "auto",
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
            `innovation_std`, `ensemble`, `log_weights`, `path` (the mean at every model step), and
            with a lag `past` (the members of the time before, as each analysis leaves them).
        lag: also smooth: estimate each time from the observations up to `lag` cycles later, or
            with `"all"` from every observation of this call.
        lengths: `(batch,)`, how many of `times` each run has. After those it stands still.
        kernels: run on the C++ kernels, which serve on the CPU when no gradient is wanted.
            `"auto"` takes them where they can serve; true raises an error that says why not.
        compile: run model steps and analyses through `torch.compile`, in place of the kernels.
        checkpoint_every: for gradients, store one state in this many cycles and recompute the
            rest in the backward pass, with the same noise.
    """
    inputs.check_kinds(model, filter)
    filter.check(model)
    if state is not None:
        _check_continuation(model, filter, state, members)
    start = inputs.read_time(start, "start") if state is None else state.time
    given, times = times, inputs.read_times(times, start, model.dynamics.dt)
    y = inputs.read_series(y, "y", len(times))
    truth = None if truth is None else inputs.read_series(truth, "truth", len(times))
    lengths = None if lengths is None else read_lengths(lengths, len(times))
    batch = inputs.batch_size(
        batch,
        [model, filter],
        y=inputs.runs_of(y),
        truth=inputs.runs_of(truth),
        lengths=inputs.runs_of(lengths),
        state=None if state is None else len(state.seeds),
    )
    if state is None:
        size = DEFAULT_MEMBERS if members is None else members
        state = draw_state(
            model, filter, size, batch, seed, start, inputs.working_template(model, y)
        )
    elif state.cycle > 0 and times[0] == start:
        raise InputError(f"The state has already reached time {start:.15g}; give only later times.")
    else:
        state = inputs.wide_enough(model, state, y, times[0].item())
    keep, is_whole = read_keep(keep), isinstance(lag, str) and lag == "all"
    has_lengths = lengths is not None or state.stopped is not None
    options = Options(
        keep=keep.union(NEEDED if is_whole else (), ("mean", "std") if has_lengths else ()),
        lag=1 if is_whole else _read_lag(lag, state),
        compiler=Compiler(switch(compile, "compile")),
        checkpoint_every=checkpoint_every,
        kernels=read_choice(kernels),
    )
    if checkpoint_every is not None:
        whole_number(checkpoint_every, "checkpoint_every", least=1)

    y = y.to(state.ensemble).expand(batch, -1, -1)
    truth = None if truth is None else truth.to(state.ensemble).expand(batch, -1, -1)
    segment, lengths = Segment(times, y, truth), lengths_from(state, lengths, y)
    segment = segment if lengths is None else without_padding(segment, lengths)
    step = inputs.check_forecasts(model, state, times)
    inputs.check_observations(model, state, times, segment.y)
    recorder = Recorder(filter, state, options.keep, segment.truth, options.lag)
    recorder.check(state, y.shape[1:])
    if state.steps == 0:
        refuse_own_noise(model, filter, state, step)

    state = with_lag(filter, state, options.lag)
    if lengths is None:
        last, record = run_cycles(model, filter, state, segment, options)
    else:
        last, record = run_to_lengths(model, filter, state, segment, options, lengths)
    strain = record.pop("strain")
    history = recorder.history(record, last, lengths)
    if is_whole:
        history |= smooth_series(model, filter, history, lengths)
    history = {name: v for name, v in history.items() if name not in options.keep - keep}

    if is_trial_due(state, last):  # noise that depends on the state may have been 0 at first
        refuse_own_noise(model, filter, replace(last, time=last.time - step), step)
    warn_of_failures(last, state, history["failed_members"])
    if not warn_of_unstable_steps(model, state, last, step):
        warn_of_errors(
            model.observation,
            filter,
            last,
            segment.y,
            history["ess"],
            strain,
            history["log_likelihood"],
        )
    return Result(as_tensor(given, "times").detach().cpu().double(), last, history)


def _read_lag(lag: object, state: State) -> int:
    if lag is None:
        return state.past.shape[-1] // state.ensemble.shape[-1]
    if isinstance(lag, str):
        raise InputError(f"lag is {lag!r}; give a number of cycles, or 'all'.")
    return whole_number(lag, "lag", least=0)


def _check_continuation(
    model: StateSpaceModel, filter: Filter, state: State, members: int | None
) -> None:
    inputs.check_state(model, filter, state)
    size = state.ensemble.shape[-2]
    if members not in (None, size) and not filter.is_exact:
        raise InputError(f"members is {members} but the state has {size}; leave members out.")
