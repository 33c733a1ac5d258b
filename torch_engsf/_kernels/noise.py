"""A model's noise, described for kernels/models/noise.hpp."""

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._kernels.library import Spec, shared
from torch_engsf._kernels.values import constant, is_constant, is_traceable, rows_per_run
from torch_engsf._models.covariance import is_dense
from torch_engsf._models.dynamics import ODE, SDE, Dynamics, Flow, RandomMap
from torch_engsf._models.stepping import time_tensor

UNCOLOURED = (
    "with a radius or a window, they replay only noise whose covariance is constant, a Schedule "
    "or marked pure"
)


def is_revised(filter: Filter) -> bool:
    """Whether `filter` treats the noise that it replays in a way that depends on its colour."""
    is_simple = filter.radius is None and getattr(filter, "window", 1) == 1
    return filter.forecasts > 1 and not is_simple


def is_added(dynamics: Dynamics) -> bool:
    """Whether its noise is simply added after each step."""
    kind = type(dynamics)
    if kind is ODE:
        return bool(dynamics.noise_after_step)
    return kind.step is Dynamics.step and kind.draws is Dynamics.draws


def has_plain_noise(dynamics: Dynamics) -> bool:
    """Whether its noise, if any, is the same at all times and simply added after each step."""
    return dynamics.noise.is_zero or (
        is_constant(dynamics.noise) and can_colour(dynamics) and is_added(dynamics)
    )


def can_colour(dynamics: Dynamics) -> bool:
    """Whether the kernels can turn standard normals into its noise."""
    kind = type(dynamics)
    is_usual = is_added(dynamics) and kind.colour_noise in (
        Dynamics.colour_noise,
        Flow.colour_noise,
    )
    return (is_usual or kind in (ODE, SDE, RandomMap)) and is_traceable(dynamics.noise)


def is_placed(dynamics: Dynamics, draws: int, dim: int) -> bool:
    """Whether draw `j` of a step belongs to variable `j mod m`, as `Window` has it."""
    return draws % (dim * (2 if isinstance(dynamics, SDE) else 1)) == 0


def describe_root(dynamics: Dynamics, like: Tensor, draws: int) -> Spec:
    """What colours `draws` normals a step, if the covariance is constant."""
    covariance, dim = constant(dynamics.noise, like), like.shape[-1]
    if is_dense(covariance):
        identity = torch.eye(dim, dtype=like.dtype, device=like.device).unsqueeze(0)
        root = dynamics.noise.colour(identity, time_tensor(0.0, like.device)).mT
    elif covariance.shape[-1:].numel() == 1:
        root = rows_per_run(covariance.sqrt(), draws)
    else:
        root = rows_per_run(covariance.sqrt(), dim).repeat(1, 1, draws // dim)
    is_per_unit_time = type(dynamics).colour_noise is not Dynamics.colour_noise
    return {"root": shared(root), "is_per_unit_time": is_per_unit_time}
