"""One pass: a square root update by a part of the likelihood, among the members that survived.

Nothing here reads a value back to the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.etkf import transform
from torch_engsf._maths.ensemble import select_members
from torch_engsf._maths.linalg import matmul
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.random import permutation
from torch_engsf._models.observation import Misfit


class Fit(NamedTuple):
    """How the surviving members miss the data, in units of the noise.

    Attributes:
        alive: `(batch, N, 1)`, false for a member whose simulation failed.
        predicted: the anomalies of the predictions `(batch, N, n)`, 0 for such a member.
        innovation: the data minus the mean prediction, `(batch, 1, n)`.
        observed: how many data there are, `(batch,)`.
    """

    alive: Tensor
    predicted: Tensor
    innovation: Tensor
    observed: Tensor

    @classmethod
    def of(cls, misfit: Misfit, alive: Tensor) -> "Fit":
        """For `misfit`, which need be finite only where `alive` is true."""
        residuals = torch.where(alive, misfit.whitened, 0.0)
        innovation = _mean(residuals, alive)
        observed = misfit.observed.sum((-2, -1))
        return cls(alive, (innovation - residuals) * alive, innovation, observed)

    @property
    def survivors(self) -> Tensor:
        """`(batch,)`."""
        return self.alive.sum((-2, -1))

    def squares(self) -> tuple[Tensor, Tensor]:
        """The mean's squared residual and the members' variance, each `(batch,)` and per datum."""
        data = self.observed.clamp_min(1)
        spread = self.predicted.square().sum((-2, -1)) / self.survivors.clamp_min(1)
        return self.innovation.square().sum((-2, -1)) / data, spread / data


class Update(NamedTuple):
    """The new `ensemble`, and the mean square residual `(batch,)` that it is sure to leave."""

    ensemble: Tensor
    unexplained: Tensor


def next_share(applied: Tensor, misfit: Tensor, left: int) -> Tensor:
    """The power of the likelihood `(batch,)` for the next of `left` passes.

    The first weighs the data so that their misfit is about 1, and the total then grows
    geometrically. Each pass thus narrows the ensemble by a like factor, and the first, in which
    the model is furthest from linear, takes a short step.
    """
    if left == 1:
        return 1 - applied
    is_first = applied == 0
    grown = torch.where(is_first, 1.0, applied) ** (1 - 1 / left)
    return torch.where(is_first, 1 / misfit.clamp_min(left), grown) - applied


def updated(
    ensemble: Tensor, fit: Fit, share: Tensor, localisation: Localisation | None, key: Tensor
) -> Update:
    """`ensemble` `(batch, N, m)`, given the likelihood to the power `share` `(batch,)`."""
    members, dim = ensemble.shape[-2:]
    origin = ensemble[:, :1].detach()  # keeps the digits of a field far from zero
    offset = _mean(ensemble - origin, fit.alive)
    anomalies = (ensemble - origin - offset) * fit.alive
    # Failed members are rows of zeros, so the covariances need only the survivors' divisor.
    scale = (share * (members - 1) / (fit.survivors - 1).clamp_min(1)).sqrt().reshape(-1, 1, 1)
    predicted, innovation = fit.predicted * scale, fit.innovation * scale
    residual, spread = fit.squares()
    unexplained = residual - 16 * spread  # what lies beyond four times the members' spread
    if localisation is not None:
        moved = localisation.map(transform, anomalies, predicted, innovation)
    elif members < min(dim, predicted.shape[-1]):  # one product with the large array is enough
        identity = torch.eye(members, dtype=ensemble.dtype, device=ensemble.device)
        mixing = transform(identity.expand(len(ensemble), -1, -1), predicted, innovation)
        moved = matmul(mixing, anomalies)
        left = fit.innovation - _mean(mixing, fit.alive) @ fit.predicted
        unexplained = left.square().sum((-2, -1)) / fit.observed.clamp_min(1)
    else:
        moved = transform(anomalies, predicted, innovation)
    return Update(origin + (offset + _with_failures_redrawn(moved, fit, key)), unexplained)


def _with_failures_redrawn(members: Tensor, fit: Fit, key: Tensor) -> Tensor:
    """Each failed member blends two random survivors, which keeps the mean and covariance."""
    if members.device.type == "cpu" and fit.alive.all():  # no device waits, and it spares 3 copies
        return members
    failed = ~fit.alive.squeeze(-1)
    shuffled = permutation(key, failed.shape[-1])
    survivors = shuffled.gather(-1, failed.gather(-1, shuffled).int().argsort(stable=True))
    turn, count = 2 * failed.cumsum(-1), fit.survivors.clamp_min(1).unsqueeze(-1)
    one, other = (select_members(members, survivors.gather(-1, (turn + k) % count)) for k in (0, 1))
    mean = _mean(members, fit.alive)
    return torch.where(fit.alive, members, mean + (one + other - 2 * mean) * 0.5**0.5)


def _mean(values: Tensor, alive: Tensor) -> Tensor:
    return (values * alive).sum(-2, keepdim=True) / alive.sum(-2, keepdim=True).clamp_min(1)
