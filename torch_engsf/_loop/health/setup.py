"""Warnings about a job that are due before it starts."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd

from torch_engsf._errors import FilterWarning, warn
from torch_engsf._filters.base import Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._filters.local_engsf import LocalEnGSF

_DEEPEST = 4  # functions and objects between a model and a network that it calls


class TrainingModeWarning(FilterWarning):
    """A layer of a network ties the members together, or draws noise of its own."""


class DeviceWarning(FilterWarning):
    """The device is not supported."""


class NewRulesWarning(FilterWarning):
    """A run that an earlier release began goes on under better adaptive rules."""


def warn_of_new_rules(filter: Filter) -> None:
    """For a state that is older than `State.surprise`, which came with today's rules."""
    by_variable = isinstance(filter, EnGSF) and filter.rule == "adaptive"  # its own rule stays
    changed = ["inflation"] * (filter.inflation is None and not by_variable)
    changed += ["bandwidth"] * (isinstance(filter, LocalEnGSF) and filter.bandwidth is None)
    if changed:
        warn(
            f"An earlier release began this run. It goes on under the present adaptive "
            f"{' and '.join(changed)}, so from here its numbers differ from what that release "
            "would give. Start afresh for one rule throughout.",
            NewRulesWarning,
        )


def warn_of_setup(model: nn.Module, device: torch.device) -> None:
    """Warn of an unsupported `device`, and of layers in `model` that behave as in training."""
    if device.type == "mps":
        warn(
            "The mps device is unsupported: it has no float64, and nothing has been tested on it. "
            "Move the model and the data to the CPU, where the C++ kernels run, or to CUDA.",
            DeviceWarning,
        )
    for layer in modules_in(model):
        if problem := _problem_with(layer):
            warn(f"The model's {type(layer).__name__} {problem}", TrainingModeWarning)
            return


def modules_in(model: nn.Module) -> Iterator[nn.Module]:
    """All that `model` may call."""
    return _layers(model, set(), _DEEPEST)


def _problem_with(layer: nn.Module) -> str | None:
    coupling = "each member's result depends on the other members and runs"
    remedy = "Call .eval() on the network; gradients still flow through it."
    if isinstance(layer, _BatchNorm) and layer.running_mean is None:
        return (
            f"keeps no running statistics, so even after .eval() {coupling}. Give it "
            "track_running_stats=True, or use LayerNorm."
        )
    if not layer.training:
        return None
    if isinstance(layer, _NormBase) and layer.track_running_stats:
        harm = f"{coupling}, and " if isinstance(layer, _BatchNorm) else ""
        return f"is in training mode, so {harm}filtering overwrites its statistics. {remedy}"
    if _draws_noise(layer):
        return (
            "is in training mode, so it draws noise that seed= does not fix and the filter takes "
            f"for the model's. {remedy} For noise that is meant, use RandomMap."
        )
    return None


def _draws_noise(layer: nn.Module) -> bool:
    if isinstance(layer, _DropoutNd):
        return bool(layer.p > 0)
    if isinstance(layer, nn.RNNBase):
        return layer.dropout > 0 and layer.num_layers > 1
    if isinstance(layer, nn.MultiheadAttention):
        return bool(layer.dropout > 0)
    return isinstance(layer, nn.RReLU)


def _layers(holder: Any, seen: set[int], depth: int) -> Iterator[nn.Module]:
    """The modules in `holder`, also those that a function such as `lambda x, t: net(x)` hides."""
    if id(holder) in seen or depth < 0:
        return
    seen.add(id(holder))
    if not isinstance(holder, nn.Module):
        for part in _parts(holder):
            yield from _layers(part, seen, depth - 1)
        return
    for module in holder.modules():
        yield module
        for part in filter(callable, vars(module).values()):
            yield from _layers(part, seen, depth - 1)


def _parts(holder: Any) -> list[Any]:
    """What `holder` may call."""
    if isinstance(holder, list | tuple | dict):
        items = holder.values() if isinstance(holder, dict) else holder
        return [item for item in items if callable(item)] if len(holder) <= 256 else []
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):
        parts = [holder.__globals__.get(name) for name in holder.__code__.co_names]
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # it is not yet filled
                parts.append(cell.cell_contents)
        return [*parts, *(holder.__defaults__ or ())]
    if inspect.ismodule(holder) or inspect.isclass(holder):
        return []
    return list(filter(callable, getattr(holder, "__dict__", {}).values()))
