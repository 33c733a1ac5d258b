"""How far the observations near each variable miss their forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.prior import Prior
from torch_engsf._maths.ensemble import variance_of
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.radii.by_radius import ByRadius

LARGEST_MISS = 16.0  # in predicted variances, so that one gross error cannot pass for a lost patch
MEMORY = 20  # cycles, of `State.surprise`
RESCUE, MOST_RESCUE = 0.35, 0.8  # of the logarithm of a variance, in the excess; and its limit


class Innovations(NamedTuple):
    """Of a forecast that has not seen the observation, each `(batch, 1, n)`.

    Attributes:
        variance: of the predicted observations, over the noise's.
        squares: the squared innovations, in predicted variances.
    """

    variance: Tensor
    squares: Tensor

    @classmethod
    def of(cls, prior: Prior, weights: Tensor) -> "Innovations":
        """For members with these `weights` `(batch, N)`."""
        variance = variance_of(prior.predicted, weights)
        return cls(variance, prior.innovation.square() / (1 + variance))


class Misses(NamedTuple):
    """Sums `(batch, 1, m)` over the observations near each variable, weighted by the taper squared.

    Attributes:
        total: of the squared innovations, in predicted variances.
        expected: of 1, which is what they average if all is well.
    """

    total: Tensor
    expected: Tensor

    @classmethod
    def of(cls, squares: Tensor, observed: Tensor, lists: Localisation | ByRadius) -> "Misses":
        """From `Innovations.squares`, and which are `observed`, both `(batch, 1, n)`."""
        rows = torch.cat([squares.clamp_max(LARGEST_MISS), observed.expand_as(squares)], dim=-2)
        return cls(*lists.each(Localisation.nearby_sums, rows).split(1, dim=-2))

    def remembered(self, surprise: Tensor) -> Tensor:
        """The next `State.surprise`, `(batch, m)`."""
        total, expected = (x.detach().squeeze(-2) for x in self)
        change = total.addcmul(expected, surprise, value=-1)
        return surprise.addcdiv(change, expected.clamp_min(1), value=1 / MEMORY)

    def rescue(self) -> Tensor:
        """What to add to the logarithm of each variance, for an excess beyond one sd."""
        excess = self.total - self.expected - (2 * self.expected).sqrt()
        return (RESCUE * excess / self.expected.clamp_min(1)).clamp(0, MOST_RESCUE)
