"""Dynamics that take whole steps."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._maths.linalg import full_precision, matmul
from torch_engsf._models.dynamics.base import Clip, Dynamics, unclipped
from torch_engsf._models.functions import StateFunction, evaluate
from torch_engsf._models.values import (
    TimeVarying,
    Value,
    require_function,
    whole_number,
)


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
