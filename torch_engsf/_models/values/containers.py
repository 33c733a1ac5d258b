"""Tensors from whatever holds users' numbers, with their precision and their gaps."""

from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_engsf._errors import InputError

TensorLike: TypeAlias = Tensor | ArrayLike

_NEGLIGIBLE = 1e-3  # of a standard deviation


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor, NaN at the gaps. Plain numbers become float64, to lose no digits."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} is complex; give its real and imaginary parts separately.")
        if value.is_floating_point():
            return value
        return value.float() if value.is_mps else value.double()
    try:
        array = _as_array(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a number or a regular array of numbers: {error}"
        ) from None
    return torch.from_numpy(np.array(array, order="C"))


def as_finite_tensor(value: Any, name: str) -> Tensor:
    """`as_tensor`, refusing NaN and infinity."""
    tensor = as_tensor(value, name)
    if not tensor.is_meta and not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    return tensor


def loses_digits(values: Tensor, like: Tensor, deviation: Tensor) -> bool:
    """Whether the dtype of `like` would round `values` noticeably, beside their `deviation`."""
    if values.dtype.itemsize <= like.dtype.itemsize or like.device.type in ("meta", "mps"):
        return False
    rounding = (values.to(like.dtype) - values).abs()
    deviation = deviation.to(values.device)
    return bool(((rounding > _NEGLIGIBLE * deviation) & (deviation > 0)).any())


def _as_array(value: Any) -> NDArray[Any]:
    """float32 if that is what `value` holds, else float64."""
    if hasattr(value, "data_vars"):  # an xarray Dataset: its variables are the columns
        value = value.to_array().transpose(..., "variable")
    if hasattr(value, "iloc") and value.ndim == 2:  # each column has its own type and gaps
        return np.stack([_as_array(column) for _, column in value.items()], axis=-1)
    if isinstance(value, list | tuple) and _hides_gaps(value):
        return np.stack([_as_array(item) for item in value])
    if _is_gap(value):
        return np.array(np.nan, np.float32)  # the narrowest, so that it widens no neighbour
    array = np.asanyarray(value)
    if array.dtype == object and hasattr(value, "isna"):
        array = np.where(value.isna(), np.nan, array)
    if array.dtype == object and all(isinstance(item, Number) for item in array.flat):
        array = array.astype(np.float64)
    if array.dtype.kind in "Mm" or getattr(getattr(value, "dtype", None), "kind", "") == "M":
        raise TypeError(
            "it holds dates or durations. Count time in the model's unit, as in "
            "(dates - dates[0]) / numpy.timedelta64(1, 'D'), and keep dates out of the values."
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"its type is {array.dtype}. Use NaN for a missing value.")
    dtype = np.float32 if array.dtype.kind == "f" and array.dtype.itemsize == 4 else np.float64
    return np.asarray(np.ma.filled(array.astype(dtype), np.nan))


def _hides_gaps(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether NumPy would drop a mask inside `items`, or choke on one of pandas' gaps."""
    if set(map(type, items)) <= {float, int}:
        return False
    return any(
        _hides_gaps(item)
        if isinstance(item, list | tuple)
        else np.ma.isMaskedArray(item) or hasattr(item, "isna") or _is_gap(item)
        for item in items
    )


def _is_gap(value: Any) -> bool:
    return value is np.ma.masked or type(value).__name__ == "NAType"
