"""A radius that each run finds from its own ensemble; see "The methods" in the manual."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.bandwidth import adaptive_bandwidth
from torch_engsf._filters.prior import Prior
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.localisation import Localisation, gather

FIRST_CYCLES, LATER_SHARE = 30, 1 / 8  # of the cycles in which other radii are tried
LONGEST_STEP, SHORTEST_STEP, SLOWING = 0.25, 0.05, 25  # between these, it is SLOWING / cycle
TRIAL = 1.5  # the taper to this power is a narrower one, and to its inverse a wider
DAMPING = 3.0  # of the trial gains, over N - 2; or a few members would damp them by narrowing
LEAST_VOTE = 0.1  # of a variable that learns nothing; one that learns all has 1 more
INDIFFERENCE = 1e-5  # a difference in the errors below which the radius grows, to find a larger one
CALM, MOST_CAUTION = 2.25, 0.4  # the surprise above which the taper narrows, and to what share
_GOLDEN = (math.sqrt(5) - 1) / 2


def radius_step(cycle: int) -> float:
    """How far a radius's logarithm may move in `cycle`. No period of the data can hide it."""
    if cycle >= FIRST_CYCLES and cycle * _GOLDEN % 1 >= LATER_SHARE:
        return 0.0
    return min(max(SLOWING / (cycle + 1), SHORTEST_STEP), LONGEST_STEP)


@torch.no_grad()
def adapt_radius(radius: Tensor, surprise: Tensor, prior: Prior, reach: float | None) -> Tensor:
    """`radius` `(batch,)`, a step toward the better of a narrower and a wider taper.

    Args:
        radius: `State.radius`.
        surprise: `State.surprise`.
        prior: the forecast, before it has seen the observation.
        reach: `Filter.reach`.
    """
    evidence = prior.evidence
    assert evidence.localisation is not None
    assert evidence.search is not None
    step, least, most, axes = evidence.search
    power = _allowance(prior, surprise, reach) ** (2 / axes)  # it counts sensors, not lengths
    anomalies, votes = prior.anomalies[..., : prior.dim], partial(_votes, careful=evidence.careful)
    slope = evidence.localisation.each(votes, anomalies, prior.predicted, power).nan_to_num()
    return (radius * torch.exp(step * slope).to(radius.dtype)).clamp(least, most)


def _allowance(prior: Prior, surprise: Tensor, reach: float | None) -> Tensor:
    """How much wider `(batch, 1, 1)` the best taper is than the best one for independent members.

    Where a cycle is nearly linear and tells little, the members keep what earlier cycles have
    taught them, and have less sampling noise than independent draws.
    """
    variance = prior.predicted.square().sum(-2, keepdim=True) / (prior.predicted.shape[-2] - 1)
    signal = variance / (1 + variance)
    typical = signal.square().sum(-1, keepdim=True) / (signal.sum(-1, keepdim=True) + 1e-30)
    memory = 0.18 + 0.8 * torch.exp(-(typical / 0.1).square())
    if reach is not None:  # iterating makes it linear, and a narrow taper would lose its window
        return 0.85 * reach * memory.exp()
    # The members cannot show that a patch is lost, and a wide taper would keep it so.
    caution = (CALM / surprise.amax(-1)).square().clamp(MOST_CAUTION, 1).view(-1, 1, 1)
    return 0.85 * caution * torch.exp(adaptive_bandwidth(prior, 0.0) ** 4 * memory)


def _votes(lists: Localisation, a: Tensor, z: Tensor, power: Tensor, careful: bool) -> Tensor:
    """`(batch,)`: from -1 if all variables would gain by a narrower taper, to 1 if by a wider."""
    members, (variables, (indices, taper)) = a.shape[-2], lists.sample
    # In float64, since the errors differ little, and a wider gain may be worse conditioned.
    a, z = gather(a, variables).double(), gather(z, indices).double()
    powers = power.double().unsqueeze(-1)
    tapers = torch.stack([taper.unsqueeze(-2) ** (powers * x) for x in (TRIAL, 1 / TRIAL)])
    narrow, wide = left_out_errors(a, z, tapers / (1 + DAMPING / (members - 2)), careful)
    both, before = narrow + wide, a.square().sum(-2, keepdim=True) / (members - 1)
    weight = LEAST_VOTE + (1 - both / (2 * before)).relu()
    votes = torch.where(both > 0, weight * (narrow - wide) / both, 0.0).flatten(1)
    return (votes.mean(-1) + INDIFFERENCE) / (votes.abs().mean(-1) + INDIFFERENCE)


def left_out_errors(a: Tensor, z: Tensor, taper: Tensor, careful: bool = True) -> Tensor:
    """The mean square error `(..., 1, v)` when each member is estimated by the others' gain.

    Args:
        a: the centred members, `(..., N, v)`.
        z: their centred and whitened predicted observations, `(..., N, k)`.
        taper: `(..., 1, k)`, by which the gain divides the noise's variance.
        careful: as for `Gain`.
    """
    members = a.shape[-2]
    weight, scale = 1 / (members - 2), members / (members - 1)
    residuals, solved, freedom = Gain(a, z * taper.sqrt(), weight, careful).fit()
    errors, gain = residuals / freedom, weight * solved.mT @ a
    # Without member i, the gain is `gain - pull_iᵀ errors_i`. The noise passes through that.
    pull = weight * scale * solved
    pulled = errors * (taper * pull.square()).sum(-1, keepdim=True) - 2 * (taper * pull) @ gain
    by_member = errors * (scale * errors + pulled)
    return by_member.mean(-2, keepdim=True) + taper @ gain.square()
