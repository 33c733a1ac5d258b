"""How a state moves on: maps, which take whole steps, and differential equations."""

import math
from abc import ABC, abstractmethod

from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._maths.linalg import full_precision, matmul
from torch_engsf._models.covariance import Covariance
from torch_engsf._models.functions import StateFunction, evaluate
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import TimeVarying, Value, positive_number, require_function


class Dynamics(nn.Module, ABC):
    """A deterministic step, after which Gaussian noise is added."""

    dim: int | None = None  # None takes a state of any size
    positions: Positions | None = None

    def __init__(self, dt: float, noise: TimeVarying) -> None:
        super().__init__()
        self.dt = positive_number(dt, "dt")
        self.noise = Covariance(noise, "The model noise")

    @abstractmethod
    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        """`x` `(batch, N, m)` after the step that starts at `time` and lasts `length`."""

    def colour_noise(self, white: Tensor, time: Tensor, length: Tensor) -> Tensor:
        """The noise of that step, from standard normals `(batch, N, m)`."""
        return self.noise.colour(white, time)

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


class Flow(Dynamics):
    """A differential equation, stepped by classical Runge-Kutta, with noise per unit time."""

    @abstractmethod
    def tendency(self, x: Tensor, time: Tensor) -> Tensor:
        """`dx/dt` at `x` `(batch, N, m)`."""

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        h = length.to(x.dtype)
        k1 = self.tendency(x, time)
        k2 = self.tendency(x + 0.5 * h * k1, time + 0.5 * length)
        k3 = self.tendency(x + 0.5 * h * k2, time + 0.5 * length)
        k4 = self.tendency(x + h * k3, time + length)
        return x + (1 / 6) * h * (k1 + 2 * (k2 + k3) + k4)

    def colour_noise(self, white: Tensor, time: Tensor, length: Tensor) -> Tensor:
        return self.noise.colour(white, time) * length.to(white.dtype).sqrt()

    def plan(self, start: float, end: float) -> tuple[int, float]:
        steps = self._whole_steps(start, end)
        if steps is not None:
            return steps, self.dt
        steps = math.ceil((end - start) / self.dt)
        return steps, (end - start) / steps


class ODE(Flow):
    """`dx = fn(x, t) dt + noise`, by fourth-order Runge-Kutta with the noise added at each step.

    Args:
        fn: any callable or `nn.Module` from `(batch, N, m)` to the same shape. `t` is a 0-d
            float64 tensor.
        dt: the longest step. A gap that is no multiple of it is cut into equal, shorter steps.
        noise: the covariance added per unit time.
    """

    def __init__(self, fn: StateFunction, dt: float, noise: TimeVarying = 0.0) -> None:
        super().__init__(dt, noise)
        self.fn = require_function(fn, "The ODE's function", "x", "t")

    def tendency(self, x: Tensor, time: Tensor) -> Tensor:
        return evaluate(self.fn, x, time, "The ODE's function", same_size=True)
