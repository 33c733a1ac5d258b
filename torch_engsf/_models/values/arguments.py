"""Checks on single numbers and functions."""

import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeVar

from torch import Tensor

from torch_engsf._errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


def positive_number(value: Any, name: str) -> float:
    """`value` as a float, if it is one finite number above 0."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number above 0.")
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
