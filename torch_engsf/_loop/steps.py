"""The forecast and the analysis on their own, for people who own the loop."""

import copy
from dataclasses import replace
from functools import cache

import torch

from torch_engsf._errors import InputError
from torch_engsf._filters.adaptive.radius import FIRST_CYCLES, adapt_radius
from torch_engsf._filters.base import Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._filters.enkf import EnKF
from torch_engsf._filters.evidence.prediction import predict
from torch_engsf._filters.prior import Prior
from torch_engsf._filters.sir import SIR
from torch_engsf._filters.state import State
from torch_engsf._loop import inputs
from torch_engsf._loop.assimilator import Assimilator
from torch_engsf._loop.recovery import Recovery
from torch_engsf._loop.result import Analysis
from torch_engsf._loop.series.call import Call
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.mixture import GaussianMixture
from torch_engsf._models.dynamics import Linear
from torch_engsf._models.gaussian import Gaussian
from torch_engsf._models.observation import Observation
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike


def forecast(model: StateSpaceModel, filter: Filter, state: State, time: float) -> State:
    """Move `state` on to `time` with the model, noise included."""
    inputs.check_kinds(model, filter)
    filter.check(model)
    inputs.check_state(model, filter, state, None)
    inputs.batch_size(None, [model, filter], state=len(state.seeds))
    # It is a cycle in which nothing is observed, by the cheapest filter that forecasts alike.
    blind = copy.copy(model)
    blind._modules = model._modules | {"observation": _stand_in(state.ensemble.device)}
    if type(filter).forecast is Filter.forecast:
        filter = SIR() if filter.uses_weights else EnKF()
    job, nothing = _job(blind, filter, state), state.ensemble.new_full((1, 1), torch.nan)
    call = job._read(nothing, [inputs.read_time(time, "time")], keep=(), is_whole=False)
    return job._run(call, warns=False).state._with({"cycle": state.cycle})


def analyse(
    model: StateSpaceModel | Observation, filter: Filter, state: State, y: TensorLike
) -> tuple[State, Analysis]:
    """Condition `state` on the observation `y`, `(n,)` or `(batch, n)`, made at `state.time`.

    An `Observation` is enough as the model, unless the filter has a radius or the state bounds.
    """
    job, call = _analysis(model, filter, state, y)
    if filter.forecasts > 1:
        raise InputError(
            f"{type(filter).__name__} runs the model inside its analysis. Use Assimilator.step, "
            "assimilate with state= and one time, or LocalEnGSF."
        )
    result = job._run(call)
    return result.state, result._only()


def posterior_mixture(
    model: StateSpaceModel | Observation, filter: EnGSF, state: State, y: TensorLike
) -> GaussianMixture:
    """The mixture that `analyse` would resample, given the same arguments."""
    if not isinstance(filter, EnGSF):
        raise InputError(f"{type(filter).__name__} has no posterior mixture; give an EnGSF.")
    prior = _prior(_analysis(model, filter, state, y)[1])
    with full_precision(prior.mean.device):
        return filter._mixture(prior)


def settled_radius(model: StateSpaceModel, filter: Filter, state: State, y: TensorLike) -> float:
    """Where the search of `radius="auto"` ends on these members of one run, with no more cycles."""
    _, call = _analysis(model, filter, state, y)
    locality, radius, prior = call.job.locality, call.state.radius, _prior(call)
    assert radius is not None
    assert locality.ladder is not None
    calm = radius.new_ones(1, 1)
    for _ in range(FIRST_CYCLES if locality.search(0) else 0):
        lists = locality.at(state.time, prior.evidence.y, radius)
        evidence = prior.evidence._replace(localisation=lists, search=locality.search(0))
        radius = adapt_radius(radius, calm, replace(prior, evidence=evidence), filter.reach)
    return float(locality.ladder.radii[locality.rungs(radius)[0]])


def _prior(call: Call) -> Prior:
    """Of the analysis that `call` plans, without its localisation."""
    state, (model, filter, *_) = call.state, call.job
    evidence = next(Recovery(call.job, state).inputs(state, call.whole)).evidence
    return predict(model, filter, state, evidence, state.ensemble, state.ensemble[..., :0]).prior


@cache
def _stand_in(device: torch.device) -> Observation:
    with torch.inference_mode(False), torch.device("cpu"):
        return Observation([0]).to(device)


def _job(model: StateSpaceModel, filter: Filter, state: State) -> Assimilator:
    job = Assimilator(model, filter)
    job.state = state
    if state.stopped is not None and not state.stopped.is_meta and state.stopped.any():
        raise InputError(
            f"Some runs of this state ended before time {state.time:.15g}. Carry on with "
            "assimilate(..., lengths=), or pad the series with NaN and leave lengths= out."
        )
    return job


def _analysis(
    model: StateSpaceModel | Observation, filter: Filter, state: State, y: TensorLike
) -> tuple[Assimilator, Call]:
    if isinstance(model, Observation):
        dim = state.ensemble.shape[-1] if isinstance(state, State) else 1
        model = StateSpaceModel(Linear(1.0), model, Gaussian(torch.zeros(dim, device="cpu"), 0.0))
    job = _job(model, filter, state)
    return job, job._read(inputs.read_row(y), [state.time], is_whole=False)
