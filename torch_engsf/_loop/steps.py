"""The start, the forecast and the analysis on their own, for people who own the loop."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.base import Evidence, Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._filters.evidence.confront import confront
from torch_engsf._filters.state import State, run_seeds
from torch_engsf._loop import inputs
from torch_engsf._loop.cycle import Cycle
from torch_engsf._loop.health import warn_of_errors, warn_of_failures
from torch_engsf._loop.memory import bytes_per_run, require_memory
from torch_engsf._loop.probes import warn_of_unstable_steps
from torch_engsf._loop.result import Analysis
from torch_engsf._maths.ensemble import centred, equal_log_weights, exact_ensemble, members_adjacent
from torch_engsf._maths.factors import compressed
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.mixture import GaussianMixture
from torch_engsf._maths.random import Stream, stream_key
from torch_engsf._models.dynamics import Linear
from torch_engsf._models.gaussian import Gaussian
from torch_engsf._models.observation import Observation
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import time_tensor
from torch_engsf._models.values import TensorLike, as_tensor, whole_number

DEFAULT_MEMBERS = 100


def initial_state(
    model: StateSpaceModel,
    filter: Filter,
    *,
    members: int = DEFAULT_MEMBERS,
    batch: int | None = None,
    seed: int = 0,
    start: float = 0.0,
) -> State:
    """Draw `(batch, members, m)` from the prior, with the dtype and device of its mean.

    A mean of plain numbers gives float64, as the data to come may need it.
    """
    inputs.check_kinds(model, filter)
    batch = inputs.batch_size(batch, [model, filter])
    start = inputs.read_time(start, "start")
    mean = model.prior.mean.tensor if isinstance(model.prior, Gaussian) else None
    like = inputs.working_template(model, mean)
    return draw_state(model, filter, members, batch, seed, start, like)


def forecast(model: StateSpaceModel, filter: Filter, state: State, time: float) -> State:
    """Move `state` on to `time` with the model, noise included."""
    _check(model, filter, state)
    times = inputs.read_times([inputs.read_time(time, "time")], state.time, model.dynamics.dt)
    step = inputs.check_forecasts(model, state, times)
    moved, record = Cycle(model, filter, state).careful().forecast_only(state, times.item())
    warn_of_failures(moved, state, record["failed_members"])
    warn_of_unstable_steps(model, state, moved, step)
    return moved


def analyse(
    model: StateSpaceModel | Observation, filter: Filter, state: State, y: TensorLike
) -> tuple[State, Analysis]:
    """Condition `state` on the observation `y`, `(n,)` or `(batch, n)`, made at `state.time`.

    An `Observation` is enough as the model, unless the filter has a radius or the state bounds.
    """
    cycle, state, evidence = _prepare(model, filter, state, y)
    if filter.forecasts > 1:
        raise InputError(
            f"{type(filter).__name__} runs the model inside its analysis. Call assimilate with "
            "state= and one time, or use LocalEnGSF."
        )
    analysed, record = cycle.analyse_only(state, evidence.y)
    warn_of_failures(analysed, state, record["failed_members"])
    values, strain = evidence.y.unsqueeze(1), cycle.strain.unsqueeze(1)
    warn_of_errors(cycle.model.observation, filter, analysed, values, record["ess"], strain)
    return analysed, Analysis(*(record[name].squeeze(1) for name in Analysis._fields))


def posterior_mixture(
    model: StateSpaceModel | Observation, filter: EnGSF, state: State, y: TensorLike
) -> GaussianMixture:
    """The mixture that `analyse` would resample, given the same arguments."""
    if not isinstance(filter, EnGSF):
        raise InputError(f"{type(filter).__name__} has no posterior mixture; give an EnGSF.")
    cycle, state, evidence = _prepare(model, filter, state, y)
    seen = confront(cycle.model, filter, state, evidence, state.ensemble, state.past)
    with full_precision(state.ensemble.device):
        return filter._mixture(seen.prior(seen.ensemble, state, evidence))


def draw_state(
    model: StateSpaceModel,
    filter: Filter,
    members: int,
    batch: int,
    seed: int,
    start: float,
    like: Tensor,
) -> State:
    """The first state, with the dtype and device of `like`."""
    dim = model.prior.dim
    members = 2 * dim if filter.is_exact else whole_number(members, "members", least=2)
    require_memory(
        batch * bytes_per_run(filter, members, dim, like.dtype, like.device),
        like,
        f"{batch:,} runs of {members:,} members with {dim:,} variables",
        "Use fewer members, or run the batch in parts: seed=k gives runs k, k + 1, ...",
    )
    seeds, time = run_seeds(seed, batch, like.device), time_tensor(start, like.device)
    model.prior.cov.check(time.unsqueeze(0), like.new_empty(batch, 0, dim))
    ensemble = filter.start(model, stream_key(seeds, Stream.PRIOR), members, time, like.dtype)
    return State._fresh(ensemble, seeds, start)


def with_lag(filter: Filter, state: State, lag: int) -> State:
    """`state` with room for `lag` earlier ensembles."""
    dim = state.ensemble.shape[-1]
    if state.past.shape[-1] == lag * dim:
        return state
    ensemble = state.ensemble
    if filter.is_exact:  # as many support points as the joint of present and past will need
        factor = compressed(centred(ensemble) / (ensemble.shape[-2] - 1) ** 0.5)
        root = torch.nn.functional.pad(factor.mT, (0, lag * dim))
        ensemble = exact_ensemble(state.mean.unsqueeze(-2), root)
        state = replace(state, ensemble=ensemble, log_weights=equal_log_weights(ensemble))
    return replace(state, past=members_adjacent(ensemble.repeat(1, 1, lag)))


def _check(model: StateSpaceModel, filter: Filter, state: State) -> None:
    inputs.check_kinds(model, filter)
    filter.check(model)
    inputs.check_state(model, filter, state)
    inputs.batch_size(None, [model, filter], state=len(state.seeds))
    if state.stopped is not None and not state.stopped.is_meta and state.stopped.any():
        raise InputError(
            f"Some runs of this state ended before time {state.time:.15g}. Carry on with "
            "assimilate(..., lengths=), or pad the series with NaN and leave lengths= out."
        )


def _prepare(
    model: StateSpaceModel | Observation, filter: Filter, state: State, y: TensorLike
) -> tuple[Cycle, State, Evidence]:
    if isinstance(model, Observation):
        dim = state.ensemble.shape[-1] if isinstance(state, State) else 1
        model = StateSpaceModel(Linear(1.0), model, Gaussian(torch.zeros(dim), 0.0))
    _check(model, filter, state)
    values = as_tensor(y, "y")
    if values.ndim > 2:
        raise InputError(f"y has shape {tuple(values.shape)}; give (n,) or (batch, n).")
    values = inputs.read_series(torch.atleast_2d(values).unsqueeze(1), "y", 1)
    state = inputs.wide_enough(model, state, values, state.time)
    values = values.to(state.ensemble)
    batch = inputs.batch_size(None, [], state=len(state.seeds), y=inputs.runs_of(values))
    inputs.check_observations(model, state, torch.tensor([state.time], dtype=torch.float64), values)
    cycle = Cycle(model, filter, state).careful()
    return cycle, state, cycle.evidence(state, state.time, values[:, 0].expand(batch, -1))
