"""How a state moves on: what all dynamics share, and maps, which take whole steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeAlias

from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._maths.linalg import full_precision, matmul
from torch_engsf._models.covariance import Covariance
from torch_engsf._models.functions import StateFunction, evaluate
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import (
    TimeVarying,
    Value,
    positive_number,
    require_function,
    whole_number,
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
        steps = self._whole_steps(start, end)
        if steps is None:
            raise InputError(
                f"From time {start:.10g} to {end:.10g} is {(end - start) / self.dt:.6g} steps of "
                f"dt={self.dt:g}, but a map takes only whole steps. Change dt, start or the "
                "times, or use an ODE."
            )
        return steps, self.dt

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

    def _whole_steps(self, start: float, end: float) -> int | None:
        steps = (end - start) / self.dt
        # Times that were ever float32 are this uncertain.
        slack = min(0.01, 1e-6 + 2.4e-7 * max(abs(start), abs(end)) / self.dt)
        whole = round(steps)
        return whole if abs(steps - whole) <= slack and (whole > 0 or steps < 1e-6) else None


class Map(Dynamics):
    """`x ← fn(x, t) + noise`, once every `dt`.

    Args:
        fn: any callable or `nn.Module` from `(batch, N, m)` to the same shape. `t`, a 0-d
            float64 tensor, is the time at which the step starts.
        noise: the covariance added at each step.
        dt: the time one step takes. Every gap between times must be a whole number of steps.
    """

    def __init__(self, fn: StateFunction, noise: TimeVarying = 0.0, dt: float = 1.0) -> None:
        super().__init__(dt, noise)
        self.fn = require_function(fn, "The map", "x", "t")

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        return evaluate(self.fn, x, time, "The map", same_size=True)


class Linear(Dynamics):
    """`x ← transition·x + control + noise`, once every `dt`.

    Args:
        transition: a matrix `(m, m)`, a diagonal `(m,)`, a number, `(batch, m, m)`, or a
            function of time that gives one, such as a `Schedule`.
        noise: the covariance added at each step.
        dt: the time one step takes.
        control: a known input `(m,)` or `(batch, m)`, or a function of time that gives one.
    """

    def __init__(
        self,
        transition: TimeVarying,
        noise: TimeVarying = 0.0,
        dt: float = 1.0,
        *,
        control: TimeVarying | None = None,
    ) -> None:
        super().__init__(dt, noise)
        self.transition = Value(transition, "The transition", ndim=2)
        self.control = None if control is None else Value(control, "The control", ndim=1)

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        transition = self.transition(time, x)
        with full_precision(x.device):
            x = x * transition if transition.ndim < 2 else matmul(x, transition.mT)
        if self.control is None:
            return x
        control: Tensor = self.control(time, x)
        return x + (control.unsqueeze(-2) if control.ndim else control)

    def noise_covariance(self, time: Tensor, length: Tensor, like: Tensor) -> Tensor:
        """The covariance `(..., m, m)` that a step adds to members `like` `(batch, N, m)`."""
        return self.noise.matrix(time, like)

    def check(self, time: Tensor, ensemble: Tensor) -> None:
        batch, _, m = ensemble.shape
        for value, shapes in (
            (self.transition, [(), (m,), (m, m), (1, m, m), (batch, m, m)]),
            (self.control, [(), (m,), (1, m), (batch, m)]),
        ):
            if value is not None and (shape := tuple(value(time, ensemble).shape)) not in shapes:
                raise InputError(
                    f"{value.name} has shape {shape}, but the state has {m} variables; "
                    f"give {shapes[-3]}, or {shapes[-1]} for each run its own."
                )


class RandomMap(Dynamics):
    """`x ← fn(x, t, e)`, once every `dt`: a map whose noise may enter in any way.

    Args:
        fn: any callable or `nn.Module` that returns `(batch, N, m)`. `e` holds standard normals
            `(batch, N, draws)`, which the run's seed fixes.
        draws: how many normals each member needs in a step.
        dt: the time one step takes. Every gap between times must be a whole number of steps.
    """

    def __init__(
        self, fn: Callable[[Tensor, Tensor, Tensor], Any], draws: int, dt: float = 1.0
    ) -> None:
        super().__init__(dt, noise=1.0)
        self.fn = require_function(fn, "The random map", "x", "t", "e")
        self._draws = whole_number(draws, "draws", least=1)

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        return self.step(x, time, length, None)

    def draws(self, x: Tensor, time: Tensor) -> int:
        return 0 if self.noise.is_zero else self._draws

    def step(
        self, x: Tensor, time: Tensor, length: Tensor, noise: Tensor | None, clip: Clip = unclipped
    ) -> Tensor:
        noise = x.new_zeros(*x.shape[:2], self._draws) if noise is None else noise
        return evaluate(self.fn, x, time, "The random map", same_size=True, noise=noise)


def __getattr__(name: str) -> Any:
    """Pickled models name the classes of `equations` under this module."""
    if name in ("Flow", "ODE"):
        return getattr(import_module("torch_engsf._models.equations"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
