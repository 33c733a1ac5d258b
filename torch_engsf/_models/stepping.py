"""Carry an ensemble across the gap between two times."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.random import Lookahead, normal
from torch_engsf._models.state_space import StateSpaceModel

_SMALL = 2**14  # numbers in a batch of ensembles
_UNROLLED = 5  # more steps in one graph would take too long to compile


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
        keys: Lookahead,
        steps_taken: int,
        compiler: Compiler,
    ) -> "Interval":
        """Plan the steps. Numbering them on from `steps_taken` gives each its own noise."""
        steps, length = model.dynamics.plan(start, end)
        step_keys = keys.take(steps, steps_taken)
        times = step_times(start, length, steps, step_keys.device)
        return cls(model, times, time_tensor(length, times.device), step_keys, compiler)

    def earlier(self, start: float, end: float) -> "Interval":
        """The steps of another gap, to replay: it has no keys of its own, so give it its noise."""
        no_keys = Lookahead(lambda count, _: self.keys.new_zeros(count, self.keys.shape[1]), 0)
        return self.between(self.model, start, end, no_keys, 0, self.compiler)

    def __len__(self) -> int:
        return self.times.shape[0]

    @property
    def has_noise(self) -> bool:
        """Whether any step adds noise."""
        return _has_noise(self.model, self.times)

    def draws(self, ensemble: Tensor) -> int:
        """How many standard normals each member needs in each step; 0 without noise."""
        return self.model.dynamics.draws(ensemble, self.times[0]) if self.has_noise else 0

    def draw_noise(self, ensemble: Tensor) -> Tensor | None:
        """Each step's noise `(steps, batch, N, draws)`, or None if the model has none."""
        return _noise(self.model, ensemble, self.times, self.length, self.keys)

    def colour_noise(self, white: Tensor) -> Tensor:
        """The same noise, from the standard normals `(steps, batch, N, draws)` of the keys."""
        return _coloured(self.model, white, self.times, self.length)

    def advance(
        self, ensemble: Tensor, weights: Tensor | None = None, noise: Tensor | None = None
    ) -> Trajectory:
        """Take the steps.

        Args:
            ensemble: `(batch, N, m)`.
            weights: `(batch, N)`, to get the weighted mean after each step.
            noise: `(steps, batch, N, draws)`, in place of fresh draws.
        """
        take_steps, size = self.compiler(_take_steps), self._steps_per_call(ensemble)
        ensemble, means = members_adjacent(ensemble), []
        source = self.keys if noise is None else members_adjacent(noise)
        for first in range(0, len(self), size):
            steps = slice(first, first + size)
            ensemble, new_means = take_steps(
                self.model, ensemble, self.times[steps], self.length, source[steps], weights
            )
            means += new_means
        if weights is None:
            return Trajectory(ensemble, None)
        return Trajectory(ensemble, torch.stack(means, dim=1) if means else ensemble[:, :0])

    def _steps_per_call(self, ensemble: Tensor) -> int:
        """On a small ensemble, calling a compiled step costs more than the step itself."""
        if not self.compiler.enabled or ensemble.shape[-2] == 1 or ensemble.numel() > _SMALL:
            return 1
        return max(size for size in range(1, _UNROLLED + 1) if len(self) % size == 0)


def time_tensor(time: float, device: torch.device) -> Tensor:
    """A time as users' functions get it. As a tensor it causes no recompilation."""
    return torch.full((), time, dtype=_time_dtype(device), device=device)


def step_times(start: float, length: float, steps: int, device: torch.device) -> Tensor:
    """When each of `steps` steps of `length` starts, `(steps,)`."""
    last = start + length * (steps - 1)
    return torch.linspace(start, last, steps, dtype=_time_dtype(device), device=device)


def _time_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def _take_steps(
    model: StateSpaceModel,
    x: Tensor,
    times: Tensor,
    length: Tensor,
    noise_or_keys: Tensor,
    weights: Tensor | None,
) -> tuple[Tensor, list[Tensor]]:
    is_noise = noise_or_keys.is_floating_point()
    noise = noise_or_keys if is_noise else _noise(model, x, times, length, noise_or_keys)
    means = []
    for step, time in enumerate(times):
        x = model.dynamics.step(x, time, length, None if noise is None else noise[step], model.clip)
        x = members_adjacent(model.clip(x))
        if weights is not None:
            means.append(_mean_of_survivors(x, weights))
    return x, means


def _mean_of_survivors(x: Tensor, weights: Tensor) -> Tensor:
    is_sound = x.isfinite().all(-1, keepdim=True)
    weights = weights.unsqueeze(-1) * is_sound
    total = weights.sum(-2)
    mean = (weights * torch.where(is_sound, x, 0.0)).sum(-2) / torch.where(total > 0, total, 1.0)
    return torch.where(total > 0, mean, torch.nan)


def _has_noise(model: StateSpaceModel, times: Tensor) -> bool:
    return not model.dynamics.noise.is_zero and len(times) > 0


def _noise(
    model: StateSpaceModel, x: Tensor, times: Tensor, length: Tensor, keys: Tensor
) -> Tensor | None:
    if not _has_noise(model, times):
        return None
    white = normal(keys, x.shape[-2], model.dynamics.draws(x, times[0]), x.dtype)
    return _coloured(model, white, times, length)


def _coloured(model: StateSpaceModel, white: Tensor, times: Tensor, length: Tensor) -> Tensor:
    dynamics = model.dynamics
    if dynamics.noise.function is None:
        return dynamics.colour_noise(white, times[0], length)
    return torch.stack(
        [dynamics.colour_noise(w, t, length) for w, t in zip(white, times, strict=True)]
    )
