"""Checks on the arguments that filters share."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import torch

from torch_engsf._errors import InputError
from torch_engsf._maths.geometry import Radius
from torch_engsf._models.values import TensorLike, Value, positive_number

Inflation: TypeAlias = TensorLike | Literal["adaptive"]
Radii: TypeAlias = float | Sequence[float] | None
AnyRadius: TypeAlias = Radii | Literal["auto"]


class Setting(Value):
    """A positive value, at most `most`. `wanted` tells users what they may give."""

    def __init__(self, value: TensorLike, name: str, wanted: str, most: float | None) -> None:
        super().__init__(value, name, ndim=0)
        self._wanted = wanted if most is None else f"{wanted} and at most {most:g}"
        self._most = torch.inf if most is None else most
        self.check()

    def check(self) -> None:
        """Refuse a value out of range, which is also where an optimiser may leave it."""
        if self.function is not None or self.tensor.is_meta:
            return
        if not ((self.tensor > 0) & (self.tensor <= self._most)).all():
            hint = " Clamp it after each optimiser step." if self.tensor.requires_grad else ""
            raise InputError(f"{self.name} is {self.tensor.tolist()}; give {self._wanted}.{hint}")


def positive_setting(
    value: TensorLike, name: str, rules: tuple[str, ...] = (), most: float | None = None
) -> Value | None:
    """A positive number, parameter or `(batch,)` tensor; None for the name of one of `rules`."""
    wanted = " or ".join([*map(repr, rules), "a number above 0"])
    if isinstance(value, str) and value in rules:
        return None
    if isinstance(value, str | bool) or value is None:
        raise InputError(f"{name} is {value!r}; give {wanted}.")
    return Setting(value, name, wanted, most)


def read_radius(radius: AnyRadius) -> Radius | None:
    """One radius, several as in `(horizontal, vertical)`, or None for no localisation."""
    if radius is None:
        return None
    if isinstance(radius, str) and radius == "auto":
        raise InputError(
            "Only LETKF, LocalEnGSF and IteratedEnGSF can find their own radius. Use one of "
            "those, or give a number."
        )
    is_array = getattr(radius, "ndim", 0) == 1
    if not (is_array or isinstance(radius, Sequence)) or isinstance(radius, str):
        return positive_number(radius, "radius")
    radii = tuple(positive_number(part, "A part of radius") for part in radius)  # type: ignore[union-attr]
    if not radii:
        raise InputError("radius is empty; give a number, or (horizontal, vertical).")
    return radii if len(radii) > 1 else radii[0]


def is_auto(radius: AnyRadius) -> bool:
    """Whether a filter is to find its own."""
    if isinstance(radius, str) and radius != "auto":
        raise InputError(f"radius is {radius!r}; give 'auto', a number above 0, or None.")
    return isinstance(radius, str)


def one_of(value: str, name: str, options: tuple[str, ...]) -> str:
    """`value`, if it is among `options`."""
    if value not in options:
        raise InputError(f"{name} is {value!r}; give one of {', '.join(options)}.")
    return value


def switch(value: bool, name: str) -> bool:
    """`value`, if it is true or false, and not some word that would count as true."""
    if value not in (True, False):
        raise InputError(f"{name} is {value!r}; give true or false.")
    return bool(value)
