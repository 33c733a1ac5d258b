"""What all dynamics share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._models.covariance import Covariance
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import (
    TimeVarying,
    Value,
    positive_number,
    whole_steps,
)

Clip: TypeAlias = Callable[[Tensor], Tensor]


def unclipped(x: Tensor) -> Tensor:
    """The `Clip` of a state without bounds."""
    return x


class Dynamics(nn.Module, ABC):
    """A step and its noise. By default the noise is Gaussian, and added after the step.

    A `noise` of zero makes any dynamics deterministic.
    """

    dim: int | None = None  # None takes a state of any size
    positions: Positions | None = None

    def __init__(self, dt: float, noise: TimeVarying) -> None:
        super().__init__()
        self.dt = positive_number(dt, "dt")
        self.noise = Covariance(noise, "The model noise")

    @abstractmethod
    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        """`x` `(batch, N, m)` after a step without noise, from `time` to `time + length`."""

    def draws(self, x: Tensor, time: Tensor) -> int:
        """How many standard normals each member of `x` needs in a step; the same at all times."""
        return 0 if self.noise.is_zero else x.shape[-1]

    def colour_noise(self, white: Tensor, time: Tensor, length: Tensor) -> Tensor:
        """A step's noise, linear in the standard normals `(..., batch, N, draws)`."""
        return self.noise.colour(white, time)

    def step(
        self, x: Tensor, time: Tensor, length: Tensor, noise: Tensor | None, clip: Clip = unclipped
    ) -> Tensor:
        """`forward` with its `noise` `(batch, N, draws)`. `clip` bounds states within the step."""
        moved: Tensor = self(x, time, length)
        return moved if noise is None else moved + noise

    def plan(self, start: float, end: float) -> tuple[int, float]:
        """How many steps, of what length, lead from `start` to `end`."""
        steps = whole_steps(start, end, self.dt, may_be_rounded=True)
        if steps is None:
            raise InputError(
                f"From time {start:.15g} to {end:.15g} is {(end - start) / self.dt:.10g} steps of "
                f"dt={self.dt:g}, but a map takes only whole steps. Change dt, start= or the "
                "times, or use an ODE."
            )
        return steps, self.dt

    def check_gaps(self, ends: Tensor, ensemble: Tensor) -> None:
        """Refuse what cannot be stepped between the times `ends` `(T + 1,)`, on the CPU."""

    def check(self, time: Tensor, ensemble: Tensor) -> None:
        """Refuse an ensemble `(batch, N, m)` of the wrong size."""
        if self.dim not in (None, ensemble.shape[-1]):
            raise InputError(
                f"{type(self).__name__} has {self.dim} variables but the state has "
                f"{ensemble.shape[-1]}; give the prior a mean of that length."
            )
        for value in self.children():
            if isinstance(value, Value) and value.ndim == 0:
                count = len(value.per_run(time, ensemble))
                if count not in (1, len(ensemble)):
                    raise InputError(
                        f"{value.name} has {count} values; give one, or one for each of the "
                        f"{len(ensemble)} runs. For one for each variable, write an ODE."
                    )
