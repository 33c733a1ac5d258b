"""A prior whose variables are correlated by their distance."""

import numpy as np
import torch
from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._fields.correlation import Correlation, read_kernel
from torch_engsf._fields.samplers import Grid, Points, Sampler
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.geometry import Sphere, has_position
from torch_engsf._maths.linalg import full_precision, safe_sqrt
from torch_engsf._maths.random import normal, split
from torch_engsf._models.covariance import Covariance, is_dense
from torch_engsf._models.gaussian import Gaussian
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import TensorLike, TimeVarying, Value

_EXACT_POINTS = 2048  # scattered points up to which a matrix root is cheap
_MOST_POINTS = 10_000  # and up to which it is bearable, where nothing else will do
_DRAWN_AT_ONCE = 2**21  # numbers


class GaussianField(Gaussian):
    """A Gaussian prior whose correlation falls with distance. Use it wherever a `Gaussian` goes.

    On a `Positions.grid` or `ring` it is drawn by FFT, in memory linear in the cells. Variables
    without a position are independent of all others.

    Args:
        mean: a number, `(m,)`, or `(batch, m)` for each run its own.
        positions: where the variables lie.
        variance: a number or `(m,)`.
        length: the unit of the distance `r`: a number, or one for each axis. In km on a sphere.
        kernel: the correlation: `"exponential"`, which is `exp(-r)`; `"matern32"`; `"matern52"`;
            `"gaussian"`, which is `exp(-r²/2)`; `"spherical"`, which is 0 from `r = 1` on; or a
            function `fn(r)`.
    """

    cov: "FieldCovariance"

    def __init__(
        self,
        mean: TensorLike,
        positions: Positions,
        variance: TimeVarying,
        length: TimeVarying,
        kernel: str | Correlation = "exponential",
    ) -> None:
        if not isinstance(positions, Positions):
            raise InputError(
                f"positions is a {type(positions).__name__}; give Positions.grid(shape), or wrap "
                "coordinates in Positions."
            )
        super().__init__(mean, 1.0)
        self.positions, self.cov = positions, FieldCovariance(positions, variance, length, kernel)
        self.dim = len(positions.coordinates)
        if self.mean.tensor.shape[-1:] not in [(), (1,), (self.dim,)]:
            raise InputError(
                f"The field's mean has shape {tuple(self.mean.tensor.shape)}, but there are "
                f"{self.dim} positions; give a number or ({self.dim},), with a grid flattened."
            )

    def centre(self, time: Tensor, like: Tensor) -> Tensor:
        """The mean as `(batch or 1, 1, m)`, with the dtype and device of `like`."""
        mean: Tensor = torch.atleast_2d(self.mean(time, like))
        return mean.unsqueeze(1).expand(-1, 1, self.dim)

    def sample(self, key: Tensor, members: int, time: Tensor, dtype: torch.dtype) -> Tensor:
        """`(batch, members, m)` for the keys `(batch,)`."""
        deviations = self.cov.sample(split(key, members).T, time, dtype)
        return members_adjacent(self.centre(time, deviations) + deviations)


class FieldCovariance(Covariance):
    """A field's variances, with the correlations between them."""

    def __init__(
        self,
        positions: Positions,
        variance: TimeVarying,
        length: TimeVarying,
        kernel: str | Correlation,
    ) -> None:
        super().__init__(variance, "The field's variance")
        self.length = Value(length, "The field's length", ndim=1)
        self._kernel = read_kernel(kernel)
        self.learnt_kernel = kernel if isinstance(kernel, nn.Module) else None  # for `.to()`
        points = positions.space.embed(positions.coordinates)
        placed = has_position(points)
        if not placed.any():
            raise InputError("None of the field's variables has a position; use a Gaussian.")
        self._points, self._dim = Points(points[placed], positions.space.period), len(points)
        self._axes = 1 if isinstance(positions.space, Sphere) else points.shape[1]
        self._grid = None
        if positions.shape is not None and positions.spacing is not None:
            self._grid = Grid(positions.shape, positions.spacing, bool(positions.period.any()))
        # Where each variable stands when those with a position come first.
        slots = np.argsort(np.argsort(~placed, kind="stable"))
        self._slots = None if placed[: placed.sum()].all() else slots
        self._has_waves = self._kernel.freedom is not None and not positions.period.any()
        if self._grid is None and not self._has_waves and placed.sum() > _MOST_POINTS:
            raise InputError(
                f"A field on {placed.sum():,} scattered points would need a matrix of that size "
                "squared. Use Positions.grid, or positions that do not wrap with the kernel "
                "exponential, matern32, matern52 or gaussian."
            )
        if self.function is None and self.length.function is None:
            runs = self.runs or self.length.runs or 1
            self.check(torch.zeros(1), self.tensor.new_empty(runs, 0, self._dim))

    def sample(self, keys: Tensor, time: Tensor, dtype: torch.dtype) -> Tensor:
        """A field of mean 0 for each of the keys `(batch, N)`: `(batch, N, m)`."""
        like = keys.new_empty(0, dtype=dtype)
        with full_precision(keys.device):
            draw, size = self._sampler(self._lengths(time, like), dtype)
            members = max(1, _DRAWN_AT_ONCE // (size * len(keys)))
            fields = torch.cat([draw(part) for part in keys.split(members, dim=1)], dim=1)
        if others := self._dim - fields.shape[-1]:
            independent = normal(split(keys, 1, first=4)[0], 1, others, dtype).squeeze(-2)
            fields = self._in_order(torch.cat([fields, independent], dim=-1))
        return fields * safe_sqrt(self(time, like))

    def matrix(self, time: Tensor, like: Tensor) -> Tensor:
        """The full `(runs, m, m)`, for the exact Kalman filter."""
        placed = self._points.correlation(self._kernel, self._lengths(time, like)).to(like.dtype)
        identity = torch.eye(self._dim, dtype=like.dtype, device=like.device)
        others = self._dim - placed.shape[-1]
        correlation = identity + nn.functional.pad(
            placed.tril(-1) + placed.triu(1), (0, others) * 2
        )
        scale: Tensor = torch.atleast_2d(safe_sqrt(self(time, like)))
        return scale.mT * self._in_order(self._in_order(correlation).mT) * scale

    def check(self, times: Tensor, like: Tensor) -> None:
        """Refuse variances and lengths that do not suit fields `(batch, N, m)`."""
        if is_dense(self(times[0], like)):
            raise InputError(
                f"The field's variance is a matrix; give a number or ({self._dim},), with a grid "
                "flattened. For a covariance matrix, use a Gaussian."
            )
        super().check(times, like)
        length = self.length(times[0], like)
        if length.shape[-1:] not in [(), (1,), (self._axes,)] or length.ndim > 2:
            raise InputError(
                f"The field's length has shape {tuple(length.shape)}; give a number, one for each "
                f"of {self._axes} axes, or for each run (batch, 1)."
            )
        if not length.is_meta and not (length > 0).all():
            raise InputError(f"The field's length is {length.tolist()}; give lengths above 0.")

    def _lengths(self, time: Tensor, like: Tensor) -> Tensor:
        """`(runs, axes)`, in float64 where there is one, since small eigenvalues need it."""
        precise = like if like.device.type == "mps" else like.new_empty(0, dtype=torch.float64)
        length: Tensor = torch.atleast_2d(self.length(time, precise))
        return length.expand(-1, len(self._points.period))

    def _sampler(self, length: Tensor, dtype: torch.dtype) -> Sampler:
        if self._grid is not None:
            return self._grid.sampler(self._kernel, length, dtype)
        if self._has_waves and self._kernel.freedom and len(self._points.points) > _EXACT_POINTS:
            return self._points.wave_sampler(self._kernel.freedom, length, dtype)
        return self._points.root_sampler(self._kernel, length, dtype)

    def _in_order(self, values: Tensor) -> Tensor:
        if self._slots is None:
            return values
        return values[..., torch.as_tensor(self._slots, device=values.device)]
