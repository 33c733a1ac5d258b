"""Reading the numbers, times and functions that users give."""

from torch_engsf._models.values.arguments import positive_number, require_function, whole_number
from torch_engsf._models.values.containers import (
    TensorLike,
    as_finite_tensor,
    as_tensor,
    loses_digits,
)
from torch_engsf._models.values.schedule import Schedule, stage
from torch_engsf._models.values.times import read_time, read_times, whole_steps
from torch_engsf._models.values.value import TimeVarying, Value, hold

__all__ = [
    "Schedule",
    "TensorLike",
    "TimeVarying",
    "Value",
    "as_finite_tensor",
    "as_tensor",
    "hold",
    "loses_digits",
    "positive_number",
    "read_time",
    "read_times",
    "require_function",
    "stage",
    "whole_number",
    "whole_steps",
]
