"""Calling users' functions of an ensemble and a time."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._models.values import as_tensor, loses_digits, require_function

StateFunction: TypeAlias = Callable[[Tensor, Tensor], Any]


class NumPyFunction:
    """Lets a NumPy-only or external `fn(x, t)` serve in any dynamics or `Observation`.

    `fn` gets a copy of the ensemble as an array `(batch, N, m)` and the time as a float. For a
    `RandomMap`, name its third argument `e`. It is never compiled, and passes no gradient.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        arguments = ("x", "t", "e") if _takes_normals(fn) else ("x", "t")
        self.fn = require_function(fn, "The NumPy function", *arguments)
        self.__wrapped__ = fn  # so that whatever takes this function checks its arguments

    def __call__(self, x: Tensor, time: Tensor, *noise: Tensor) -> Tensor:
        run = torch.compiler.disable(self._call) if torch.compiler.is_compiling() else self._call
        result: Tensor = run(x, time, *noise)
        return result

    def _call(self, x: Tensor, time: Tensor, *noise: Tensor) -> Tensor:
        if x.requires_grad:
            raise InputError(
                "No gradient can flow through a NumPyFunction. Write the function in torch, "
                "or run under torch.no_grad()."
            )
        result = self.fn(x.cpu().numpy().copy(), float(time), *(e.cpu().numpy() for e in noise))
        return as_tensor(result, "What the NumPy function returns").to(x)


def _takes_normals(fn: Callable[..., Any]) -> bool:
    try:
        return list(inspect.signature(fn).parameters)[2:3] == ["e"]
    except (TypeError, ValueError):
        return False


def call(fn: Callable[..., Any], x: Tensor, time: Tensor, noise: Tensor | None = None) -> Any:
    """`fn(x, time)` or `fn(x, time, noise)`, on copies that it is free to change."""
    weight = next(fn.parameters(), None) if isinstance(fn, nn.Module) else None
    # A network computes in its own precision. A lone coefficient adapts to that of `x`.
    dtype = weight.dtype if weight is not None and weight.ndim > 0 else x.dtype
    copy = not torch.compiler.is_compiling()
    rest = () if noise is None else (noise.to(dtype, copy=copy),)
    if not copy or dtype != torch.float64:
        return fn(x.to(dtype, copy=copy), time, *rest)
    try:
        return fn(x.to(dtype, copy=True), time, *rest)
    except RuntimeError as error:  # so does a function that multiplies by float32 matrices
        is_mismatch = {"double", "float"} <= set(re.findall("[a-z]+", str(error).lower()))
        spread = x.detach().std(-2, correction=0, keepdim=True)
        if not is_mismatch or loses_digits(x.detach(), x.float(), spread):
            raise
        return fn(x.to(torch.float32, copy=True), time, *(e.float() for e in rest))


def evaluate(
    fn: Callable[..., Any],
    x: Tensor,
    time: Tensor,
    name: str,
    same_size: bool,
    noise: Tensor | None = None,
) -> Tensor:
    """`call` for `(batch, N, m)`, in the dtype of `x` and checked for its shape."""
    result = call(fn, x, time, noise)
    if not isinstance(result, Tensor | np.ndarray):
        raise InputError(f"{name} returned a {type(result).__name__}; return a tensor.")
    result = torch.as_tensor(result).to(x)
    if (
        result.ndim != 3
        or result.shape[:2] != x.shape[:2]
        or (same_size and result.shape != x.shape)
    ):
        wanted = f"({x.shape[0]}, {x.shape[1]}, {x.shape[2] if same_size else 'n'})"
        raise InputError(
            f"{name} turned an ensemble of shape {tuple(x.shape)} into {tuple(result.shape)}; "
            f"it must return {wanted}. Index variables on the last axis, as in x[..., :1]."
        )
    return result
