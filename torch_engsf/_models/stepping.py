"""Carry an ensemble across the gap between two times."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.random import normal, split
from torch_engsf._models.state_space import StateSpaceModel


class Trajectory(NamedTuple):
    """The final `ensemble` `(batch, N, m)` and, if asked for, its `means` `(batch, steps, m)`."""

    ensemble: Tensor
    means: Tensor | None


@dataclass(frozen=True)
class Interval:
    """The model steps between two times.

    Attributes:
        model: whose steps they are.
        times: when each step starts, `(steps,)`.
        length: how long each lasts, 0-d.
        keys: each step's random key, `(steps, batch)`.
        compiler: how to run a step.
    """

    model: StateSpaceModel
    times: Tensor
    length: Tensor
    keys: Tensor
    compiler: Compiler

    @classmethod
    def between(
        cls,
        model: StateSpaceModel,
        start: float,
        end: float,
        key: Tensor,
        steps_taken: int,
        compiler: Compiler,
    ) -> "Interval":
        """Plan the steps. Numbering them on from `steps_taken` gives each its own noise."""
        steps, length = model.dynamics.plan(start, end)
        duration = time_tensor(length, key.device)
        times = start + length * torch.arange(steps, dtype=duration.dtype, device=key.device)
        return cls(model, times, duration, split(key, steps, steps_taken), compiler)

    def __len__(self) -> int:
        return len(self.times)

    def draw_noise(self, ensemble: Tensor) -> list[Tensor] | None:
        """Each step's noise `(batch, N, m)`, or None if the model has none."""
        dynamics = self.model.dynamics
        if dynamics.noise.is_zero:
            return None
        white = normal(self.keys, ensemble.shape[-2], ensemble.shape[-1], ensemble.dtype)
        if dynamics.noise.function is None and len(self):
            return list(dynamics.colour_noise(white, self.times[0], self.length))
        return [
            dynamics.colour_noise(*step, self.length)
            for step in zip(white, self.times, strict=True)
        ]

    def advance(
        self, ensemble: Tensor, weights: Tensor | None = None, noise: list[Tensor] | None = None
    ) -> Trajectory:
        """Take the steps.

        Args:
            ensemble: `(batch, N, m)`.
            weights: `(batch, N)`, to get the weighted mean after each step.
            noise: each step's noise, in place of fresh draws.
        """
        step, means = self.compiler(_step), []
        ensemble = members_adjacent(ensemble)
        sources = self.keys.unbind() if noise is None else [members_adjacent(n) for n in noise]
        for time, source in zip(self.times.unbind(), sources, strict=True):
            ensemble, mean = step(self.model, ensemble, time, self.length, source, weights)
            if mean is not None:
                means.append(mean)
        if weights is None:
            return Trajectory(ensemble, None)
        return Trajectory(ensemble, torch.stack(means, dim=1) if means else ensemble[:, :0])


def time_tensor(time: float, device: torch.device) -> Tensor:
    """A time as users' functions get it. As a tensor it causes no recompilation."""
    dtype = torch.float32 if device.type == "mps" else torch.float64
    return torch.full((), time, dtype=dtype, device=device)


def _step(
    model: StateSpaceModel,
    x: Tensor,
    time: Tensor,
    length: Tensor,
    noise_or_key: Tensor,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    dynamics = model.dynamics
    x = dynamics(x, time, length)
    if noise_or_key.is_floating_point():
        x = x + noise_or_key
    elif not dynamics.noise.is_zero:
        white = normal(noise_or_key, x.shape[-2], x.shape[-1], x.dtype)
        x = x + dynamics.colour_noise(white, time, length)
    x = members_adjacent(model.clip(x))
    return x, None if weights is None else (weights.unsqueeze(-1) * x).sum(-2)
