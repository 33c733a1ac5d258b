"""The prior."""

import torch
from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.random import normal
from torch_engsf._models.covariance import Covariance
from torch_engsf._models.values import TensorLike, TimeVarying, Value


class Gaussian(nn.Module):
    """A normal distribution of the state.

    Args:
        mean: `(m,)`, or `(batch, m)` for each run its own. A number means one variable.
        cov: a variance, variances `(m,)` or a matrix `(m, m)`, which may be singular.
    """

    template: Tensor

    def __init__(self, mean: TensorLike, cov: TimeVarying) -> None:
        super().__init__()
        if callable(mean):
            raise InputError("The prior's mean is a function; give a vector or an nn.Parameter.")
        self.mean = Value(mean, "The prior's mean", ndim=1)
        self.cov = Covariance(cov, "The prior's covariance")
        self.dim = self.mean.tensor.shape[-1] if self.mean.tensor.ndim else 1
        if self.dim == 0:
            raise InputError("The prior's mean is empty; give at least one variable.")
        # Follows `.to()`, and so tells the model's dtype and device. Plain numbers have no dtype.
        dtype = self.mean.tensor.dtype if hasattr(mean, "dtype") else torch.get_default_dtype()
        if isinstance(mean, Tensor) and not mean.is_floating_point():
            dtype = torch.get_default_dtype()
        template = torch.empty(0, dtype=dtype, device=self.mean.tensor.device)
        self.register_buffer("template", template, persistent=False)

    def centre(self, time: Tensor, like: Tensor) -> Tensor:
        """The mean as `(batch or 1, 1, m)`, with the dtype and device of `like`."""
        mean: Tensor = self.mean(time, like)
        return mean.reshape(-1, 1, self.dim)

    def sample(self, key: Tensor, members: int, time: Tensor, dtype: torch.dtype) -> Tensor:
        """`(batch, members, m)` for the keys `(batch,)`."""
        white = normal(key, members, self.dim, dtype)
        return members_adjacent(self.centre(time, white) + self.cov.colour(white, time))
