"""How models hold the numbers that users give them."""

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_engsf._errors import InputError

TensorLike: TypeAlias = Tensor | ArrayLike
TimeVarying: TypeAlias = TensorLike | Callable[[Tensor], TensorLike]
Function = TypeVar("Function", bound=Callable[..., Any])


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor. Plain numbers become float64, so that no run loses digits."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} is complex; give its real and imaginary parts separately.")
        return value if value.is_floating_point() else value.double()
    try:
        array = np.asanyarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a number or a regular array of numbers: {error}"
        ) from None
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return torch.from_numpy(np.array(np.ma.filled(array.astype(dtype), np.nan), order="C"))


def as_finite_tensor(value: Any, name: str) -> Tensor:
    """`as_tensor`, refusing NaN and infinity."""
    tensor = as_tensor(value, name)
    if not tensor.is_meta and not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    return tensor


def positive_number(value: Any, name: str) -> float:
    """`value` as a float, if it is one finite number above 0."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number above 0.")
    return float(value)


def read_time(time: float | Tensor, name: str) -> float:
    """One finite time."""
    value = time.item() if isinstance(time, Tensor) and time.numel() == 1 else time
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {time!r}; give one finite number.")
    return float(value)


def require_function(function: Function, name: str, *arguments: str) -> Function:
    """`function`, if it can be called with as many arguments as are named."""
    call = f"fn({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}; give a function {call}.")
    if isinstance(function, type):
        raise InputError(f"{name} is the class {function.__name__}; give an instance of it.")
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # built-in functions do not say
        return function
    try:
        signature.bind(*arguments)
    except TypeError as error:
        raise InputError(
            f"{name} is called as {call}, which fails: {error}. Wrap it in a function or a "
            "module that takes exactly these arguments."
        ) from None
    return function


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, if it is one of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
    return int(value)


def hold(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Keep `tensor` in `module`, so that `.to()`, `.parameters()` and `state_dict()` find it."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:  # a constant is copied, or `load_state_dict` would write into the user's own tensor
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


class Value(nn.Module):
    """A constant, a parameter or a function of time, shared by the batch or given for each run.

    Args:
        value: the user's value.
        name: what error messages call it.
        ndim: the most axes a shared value has; one more means a leading axis of runs.
    """

    def __init__(self, value: TimeVarying, name: str, ndim: int) -> None:
        super().__init__()
        self.name, self.ndim = name, ndim
        self.function = require_function(value, name, "t") if callable(value) else None
        self.tensor: Tensor
        if callable(value):
            return
        tensor = as_finite_tensor(value, name)
        is_column = ndim == 0 and tensor.shape[1:].numel() == 1  # such as (batch, 1, 1)
        if tensor.ndim > ndim + 1 and not is_column:
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)}; give at most {ndim} axes, "
                "or one more in front for the runs of the batch."
            )
        hold(self, "tensor", tensor)

    def forward(self, time: Tensor, like: Tensor) -> Tensor:
        """The value at `time`, with the dtype and device of `like`."""
        if self.function is None:  # a number left on the host must not make the GPU wait
            return self.tensor.to(like, non_blocking=like.is_cuda)
        return torch.as_tensor(self.function(time), dtype=like.dtype, device=like.device)

    def per_run(self, time: Tensor, like: Tensor) -> Tensor:
        """A scalar value as `(batch or 1, 1, 1)`, to broadcast against ensembles."""
        return self.forward(time, like).reshape(-1, 1, 1)

    @property
    def runs(self) -> int | None:
        """How many runs it is given for, or None if they all share it."""
        if self.function is None and self.tensor.ndim > self.ndim and len(self.tensor) > 1:
            return len(self.tensor)
        return None

    def keep_runs(self, runs: slice) -> None:
        """Drop the other runs' values, in place."""
        if self.runs is not None:
            for tensor in (*self.buffers(), *self.parameters()):
                tensor.data = tensor.data[runs]


class Schedule(nn.Module):
    """A function of time that is constant between changes: controls, or a varying Q, R or H.

    Args:
        times: `(K,)`, increasing.
        values: `(K, ...)`. `values[k]` holds from `times[k]` until the next time, and the first
            also before that.
    """

    times: Tensor
    values: Tensor

    def __init__(self, times: TensorLike, values: TensorLike) -> None:
        super().__init__()
        times = as_finite_tensor(times, "The schedule's times").double()
        given, values = values, as_finite_tensor(values, "The schedule's values")
        self.holds_integers = _holds_integers(given)  # and so may be an observation's indices
        if times.ndim != 1 or len(times) == 0 or values.shape[:1] != times.shape:
            raise InputError(
                f"A schedule got times {tuple(times.shape)} and values {tuple(values.shape)}; "
                "give times (K,) and values (K, ...)."
            )
        if (times.diff() <= 0).any():
            raise InputError("A schedule's times must increase; sort them and drop repeats.")
        # A step that starts a rounding error (of float32) before a change belongs after it.
        shortest = times.diff().min().item() if len(times) > 1 else 0.0
        self._slack = min(1e-3 * shortest, 2.4e-7 * times.abs().max().item())
        self._origin = times[0].item()
        self.register_buffer("times", times - self._origin)  # small, so it survives `.float()`
        hold(self, "values", values)

    def forward(self, time: Tensor) -> Tensor:
        """The value `(...)` at the 0-d `time`."""
        changes, values = self.times[1:].to(time.device), self.values.to(time.device)
        passed = (changes <= time - self._origin + self._slack).sum()
        return values.index_select(0, passed.unsqueeze(0)).squeeze(0)

    def get_extra_state(self) -> Tensor:
        """What `state_dict` needs beside the buffers, to place the times."""
        return torch.tensor([self._origin, self._slack], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        """Restore it."""
        self._origin, self._slack = state.tolist()


def _holds_integers(values: TensorLike) -> bool:
    if isinstance(values, Tensor):
        return not values.is_floating_point() and values.dtype != torch.bool
    return np.asarray(values).dtype.kind in "iu"
