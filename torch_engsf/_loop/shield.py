"""Keep failures out of the gradients that a batch shares.

A failed run or member has NaN among its derivatives, and zero times NaN is NaN. So a cycle in
which any fails is run again on finite stand-ins, and its NaNs are put back without a gradient.
"""

import copy
from dataclasses import fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_engsf._filters.state import State
from torch_engsf._loop.scan import Record
from torch_engsf._maths.survivors import shielded
from torch_engsf._models.state_space import StateSpaceModel

Module = TypeVar("Module", bound=nn.Module)


def shielded_model(model: StateSpaceModel, failed: Tensor) -> StateSpaceModel:
    """A `model` that shields failed members, and in which the `failed` runs stand still."""
    twin, dynamics, observation = _twin(model), _twin(model.dynamics), _twin(model.observation)
    twin.dynamics, twin.observation = dynamics, observation
    kind: Any = type(dynamics)

    def still(method: Any, x: Tensor, *rest: Any, **named: Any) -> Tensor:
        return _where(failed, x.detach(), method(dynamics, x, *rest, **named))

    def step(x: Tensor, *rest: Any, **named: Any) -> Tensor:
        return shielded(lambda x: still(kind.step, x, *rest, **named), x)

    def tendency(x: Tensor, time: Tensor) -> Tensor:
        return _where(failed, torch.zeros_like(x), kind.tendency(dynamics, x, time))

    vars(dynamics).update(
        step=step, tendency=tendency, forward=lambda *arguments: still(kind.forward, *arguments)
    )
    vars(observation)["predict"] = lambda x, time: _where(
        failed, x.new_ones(()), shielded(lambda x: model.observation.predict(x, time), x)
    )
    return twin


def with_stand_ins(state: State, y: Tensor, failed: Tensor) -> tuple[State, Tensor]:
    """`state` with a healthy run's members for the `failed` runs, and `y` missing for those."""
    donor = failed.byte().argmin().unsqueeze(0)
    numbers = {name: value for name, value in _tensors(state).items() if value.is_floating_point()}
    changes = {name: _where(failed, v.detach()[donor], v) for name, v in numbers.items()}
    changes["failed_at"] = state.failed_at.masked_fill(failed, -1)
    return replace(state, **changes), _where(failed, y.new_full((), torch.nan), y)  # type: ignore[arg-type]


def merged(
    failed: Tensor, first: tuple[State, Record], second: tuple[State, Record]
) -> tuple[State, Record]:
    """The `failed` runs' results from the `first` try, and the others' from the `second`."""

    def merge(old: Record, new: Record) -> Record:
        return {name: _where(failed, old[name].detach(), value) for name, value in new.items()}

    state = replace(second[0], **merge(_tensors(first[0]), _tensors(second[0])))  # type: ignore[arg-type]
    return state, merge(first[1], second[1])


def carries_gradient(state: State, record: Record) -> bool:
    """Whether anything that a cycle gave can be differentiated."""
    results = (state.ensemble, state.log_weights, *record.values())
    return torch.is_grad_enabled() and any(result.requires_grad for result in results)


def _tensors(state: State) -> Record:
    values = {field.name: getattr(state, field.name) for field in fields(state)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _where(runs: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(runs.reshape(-1, *[1] * (others.ndim - 1)), chosen, others)


def _twin(module: Module) -> Module:
    """A copy that shares its parameters, but whose parts and methods can be replaced."""
    twin = copy.copy(module)
    twin._modules = dict(module._modules)
    return twin
