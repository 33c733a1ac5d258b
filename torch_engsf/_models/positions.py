"""Where the state's variables lie, which is all that localisation needs to know."""

from collections.abc import Sequence

import numpy as np

from torch_engsf._errors import InputError
from torch_engsf._maths.neighbours import Array
from torch_engsf._models.values import TensorLike, as_tensor, positive_number, whole_number


class Positions:
    """The coordinates of the state's variables. Distances are Euclidean.

    Args:
        coordinates: `(m,)` or `(m, axes)`. NaN marks a variable without a position, such as a
            parameter, which sees every observation.
        period: the length after which an axis wraps: one number, or one for each axis with 0
            for an axis that does not.
    """

    def __init__(self, coordinates: TensorLike, period: TensorLike = 0.0) -> None:
        self.coordinates = as_coordinates(coordinates, "The state's positions")
        axes = self.coordinates.shape[1]
        lengths = as_tensor(period, "period").double().cpu().numpy()
        if lengths.shape not in [(), (axes,)] or not (np.isfinite(lengths) & (lengths >= 0)).all():
            raise InputError(f"period is {period!r}; give 1 or {axes} lengths, 0 for no wrapping.")
        self.period: Array = lengths * np.ones(axes)

    @classmethod
    def ring(cls, size: int, *, parameters: int = 0) -> "Positions":
        """`size` variables one unit apart on a circle, then `parameters` without a position."""
        return cls.grid([size], periodic=True, parameters=parameters)

    @classmethod
    def grid(
        cls,
        shape: Sequence[int],
        *,
        spacing: float = 1.0,
        periodic: bool = False,
        parameters: int = 0,
    ) -> "Positions":
        """A grid flattened in row-major order, then `parameters` without a position."""
        if np.ndim(shape) != 1 or len(shape) == 0:
            raise InputError(f"shape is {shape!r}; give a size for each axis, such as (32, 32).")
        shape = [whole_number(size, "A grid's size", least=1) for size in shape]
        spacing = positive_number(spacing, "spacing")
        cells = np.indices(shape).reshape(len(shape), -1).T * spacing
        nowhere = np.full((whole_number(parameters, "parameters", least=0), len(shape)), np.nan)
        return cls(np.vstack([cells, nowhere]), np.multiply(shape, spacing) if periodic else 0.0)


def as_coordinates(coordinates: TensorLike, name: str) -> Array:
    """`(points, axes)` from `(points,)` or `(points, axes)`."""
    array = as_tensor(coordinates, name).detach().double().cpu().numpy().copy()
    if array.ndim not in (1, 2) or array.size == 0 or np.isinf(array).any():
        raise InputError(
            f"{name} have shape {array.shape}; give finite coordinates (points,) or "
            "(points, axes), with NaN for no position."
        )
    return array.reshape(len(array), -1)
