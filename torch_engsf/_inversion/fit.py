"""How the members whose simulations succeeded miss the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._maths.device import may_read
from torch_engsf._maths.ensemble import select_members
from torch_engsf._models.observation import Misfit


class Fit(NamedTuple):
    """Predictions and data, in units of the noise.

    Attributes:
        alive: `(batch, N, 1)`, false for a member whose simulation failed.
        predicted: the anomalies of the predictions `(batch, N, n)`, 0 for such a member.
        innovation: the data minus the mean prediction, `(batch, 1, n)`.
        observed: how many data there are, `(batch,)`, and 1 if there are none.
        spread: the predictions' mean square anomaly, `(batch,)`.
    """

    alive: Tensor
    predicted: Tensor
    innovation: Tensor
    observed: Tensor
    spread: Tensor

    @classmethod
    def of(cls, misfit: Misfit, alive: Tensor) -> "Fit":
        """For `misfit`, which need be finite only where `alive` is true."""
        innovation = survivors_mean(kept(alive, misfit.whitened, 0.0), alive)
        predicted = kept(alive, innovation - misfit.whitened, 0.0)
        observed = misfit.observed.sum((-2, -1)).clamp_min(1)
        count = observed * alive.sum((-2, -1)).clamp_min(1)
        return cls(alive, predicted, innovation, observed, predicted.square().sum((-2, -1)) / count)

    @property
    def survivors(self) -> Tensor:
        """`(batch,)`."""
        return self.alive.sum((-2, -1))

    def mean_square(self, residual: Tensor) -> Tensor:
        """Over the data present: `(batch, 1, n)` -> `(batch,)`."""
        return residual.square().sum((-2, -1)) / self.observed


def surely_all(mask: Tensor) -> bool:
    """Whether `mask` is known to be true throughout, so that large arrays need no masking."""
    return may_read(mask) and bool(mask.all())


def kept(mask: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
    """`torch.where`, without a copy if there is nothing to replace."""
    return values if surely_all(mask) else torch.where(mask, values, otherwise)


def survivors_mean(values: Tensor, alive: Tensor) -> Tensor:
    """`(batch, 1, ·)` of finite `values` `(batch, N, ·)`."""
    return kept(alive, values, 0.0).sum(-2, keepdim=True) / alive.sum(-2, keepdim=True).clamp_min(1)


def find_survivors(predicted: Tensor, y: Tensor) -> Tensor:
    """`(batch, N, 1)`: whether a member's `predicted` `(batch, N, k·n)` is usable where `y` is."""
    parts = predicted.detach().unflatten(-1, (-1, y.shape[-1]))
    used = kept(~y.isnan()[:, None, None], parts, 0.0)
    size: Tensor = torch.linalg.vector_norm(used, dim=(-2, -1))
    return size.square().isfinite().unsqueeze(-1)


def with_stand_ins(values: Tensor, alive: Tensor) -> Tensor:
    """`(batch, N, ·)` with failed rows replaced by a survivor's, of the same run if it has one."""
    if surely_all(alive):
        return values
    own = select_members(values.detach(), alive.int().argmax(-2))
    has_own = alive.any(-2, keepdim=True)
    other = own.index_select(0, has_own.flatten().int().argmax().unsqueeze(0))
    return torch.where(alive, values, torch.where(has_own, own, other))
