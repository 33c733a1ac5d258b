"""Correlation as a function of distance, measured in lengths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._maths.linalg import safe_sqrt
from torch_engsf._models.values import require_function

Correlation = Callable[[Tensor], Tensor]


class Kernel(NamedTuple):
    """A `correlation`, and the degrees of `freedom` of its spectrum, if that is Student's."""

    correlation: Correlation
    freedom: float | None = None

    def between(self, offsets: list[Tensor], length: Tensor) -> Tensor:
        """`(runs, ...)`, for each axis's `offsets` `(...)` and `length` `(runs, axes)`."""
        squares = [
            (offset / scale.reshape(-1, *[1] * offset.ndim)).square()
            for offset, scale in zip(offsets, length.unbind(-1), strict=True)
        ]
        return self.correlation(safe_sqrt(sum(squares[1:], start=squares[0])))


def _exponential(r: Tensor) -> Tensor:
    return torch.exp(-r)


def _matern32(r: Tensor) -> Tensor:
    s = math.sqrt(3) * r
    return (1 + s) * torch.exp(-s)


def _matern52(r: Tensor) -> Tensor:
    s = math.sqrt(5) * r
    return (1 + s + s.square() / 3) * torch.exp(-s)


def _gaussian(r: Tensor) -> Tensor:
    return torch.exp(-r.square() / 2)


def _spherical(r: Tensor) -> Tensor:
    return (1 - r).relu().square() * (1 + r / 2)


KERNELS = {
    "exponential": Kernel(_exponential, 1),
    "matern32": Kernel(_matern32, 3),
    "matern52": Kernel(_matern52, 5),
    "gaussian": Kernel(_gaussian, math.inf),
    "spherical": Kernel(_spherical),
}


def read_kernel(kernel: str | Correlation) -> Kernel:
    """The kernel with this name, or a user's own."""
    if callable(kernel):
        values = require_function(kernel, "The kernel", "r")(torch.arange(3.0, dtype=torch.float64))
        if not isinstance(values, Tensor) or values.shape != (3,) or not abs(values[0] - 1) < 1e-6:
            raise InputError(
                "The kernel must turn a tensor of distances, in lengths, into a tensor of "
                "correlations, with 1 at distance 0."
            )
        return Kernel(kernel)
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise InputError(f"kernel is {kernel!r}; give {', '.join(KERNELS)} or a function fn(r).")
    return KERNELS[kernel]
