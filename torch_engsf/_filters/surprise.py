"""How far the observations near each variable miss their forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.prior import Prior
from torch_engsf._maths.localisation import Localisation

LARGEST_MISS = 16.0  # in predicted variances, so that one gross error cannot pass for a lost patch
MEMORY = 20  # cycles, of `State.surprise`
RESCUE, MOST_RESCUE = 0.2, 0.5  # of the logarithm of a variance, in the excess; and its limit


class Misses(NamedTuple):
    """Sums `(batch, 1, m)` over the observations near each variable, weighted by the taper squared.

    Attributes:
        total: of the squared innovations, in predicted variances.
        expected: of 1, which is what they average if all is well.
    """

    total: Tensor
    expected: Tensor

    @classmethod
    def of(cls, prior: Prior, observed: Tensor) -> "Misses | None":
        """Of a forecast that has not seen the `observed` `(batch, 1, n)`; None without a radius."""
        if (localisation := prior.evidence.localisation) is None:
            return None
        z, d = prior.predicted, prior.innovation
        variance = 1 + z.square().sum(-2, keepdim=True) / (z.shape[-2] - 1)
        misses = (d.square() / variance).clamp_max(LARGEST_MISS)
        rows = torch.cat([misses, observed.expand_as(d)], dim=-2)
        return cls(*localisation.each(Localisation.nearby_sums, rows).split(1, dim=-2))

    def remembered(self, surprise: Tensor) -> Tensor:
        """The next `State.surprise`, `(batch, m)`."""
        total, expected = (x.detach().squeeze(-2) for x in self)
        return surprise + (total - expected * surprise) / (MEMORY * expected.clamp_min(1))

    def rescue(self) -> Tensor:
        """What to add to the logarithm of each variance, for an excess beyond one sd."""
        excess = self.total - self.expected - (2 * self.expected).sqrt()
        return (RESCUE * excess / self.expected.clamp_min(1)).clamp(0, MOST_RESCUE)
