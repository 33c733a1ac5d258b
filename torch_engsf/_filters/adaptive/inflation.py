"""Inflation that each run learns from its own innovations."""

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.surprise import Innovations, Misses
from torch_engsf._maths.linalg import safe_sqrt

RATE = 0.005  # slow enough that the noise in the innovations averages out
ALARM = 3.0  # a well-tuned run is taken for lost in at most exp(-ALARM) of its cycles
SHRINKAGE = 2.0  # keeps weak observations from claiming a large error in the spread
RESCUED_LOSS = 0.1  # what a variable must lose for a whole rescue. By chance, rescues are smaller
NEGLIGIBLE = 1e-4  # a change in the logarithm of a variance


def adapt_inflation(
    learnt: Tensor, innovations: Innovations, limit: float, is_local: bool
) -> tuple[Tensor, Tensor]:
    """Compare the innovations with their predicted size; see "The methods" in the manual.

    Args:
        learnt: `(batch,)`, the inflation learnt so far.
        innovations: this cycle's.
        limit: the most to inflate by.
        is_local: whether the filter has a radius, and so rescues only the patches that are lost.

    Returns:
        The new `learnt`, and the inflation to apply now, which is larger if the run is lost.
    """
    variance, squares = (x.squeeze(-2) for x in innovations)
    signal, excess = variance / (1 + variance), squares - 1
    # Twice the log-likelihood's slope and curvature in the logarithm of the forecast's variance.
    score, information = (signal * excess).sum(-1), signal.square().sum(-1)
    step = (score / (information + SHRINKAGE)).clamp(max=2.0)
    learnt = (learnt * torch.exp(RATE * step)).clamp(1.0, limit)
    if is_local:
        return learnt, learnt

    # Laurent and Massart's (2000) bound on the tail of a weighted sum of chi-squares.
    threshold = 2 * safe_sqrt(ALARM * information) + 2 * ALARM * signal.amax(-1)
    rescue = torch.sqrt(1 + (score - threshold).relu() / (information + SHRINKAGE))
    return learnt, (learnt * rescue).clamp(max=limit)


def inflation_where_informed(
    inflation: Tensor, signal: Tensor, before: Tensor, after: Tensor, misses: Misses | None
) -> Tensor:
    """Factors `(batch, 1, m)` that give each variable the share of `inflation` that it has earned.

    That is all of it for one that has lost as much variance as the observed quantities do, and none
    for one that nothing informs. Where the observations nearby miss by far, there is more.

    Args:
        inflation: `(batch, 1, 1)`.
        signal: `Innovations.variance`.
        before: the forecast's variances, `(batch, 1, m)`.
        after: those of the analysis.
        misses: the forecast's, under a radius.
    """
    count = (signal > 0).sum(-1, keepdim=True).clamp_min(1)
    typical = signal.log1p().sum(-1, keepdim=True) / count + NEGLIGIBLE
    loss = lost_variance(before, after)
    logarithm = inflation.log() * (loss / typical).clamp(-1, 1)
    if misses is not None:
        earned = loss.clamp(-RESCUED_LOSS, RESCUED_LOSS)
        logarithm = logarithm.addcmul(misses.rescue(), earned, value=0.5 / RESCUED_LOSS)
    return logarithm.exp()


def lost_variance(before: Tensor, after: Tensor) -> Tensor:
    """The logarithm of the variances `before` over those `after`; 0 where either is 0."""
    varies = before.minimum(after) > 0
    return torch.where(varies, before, 1.0).log() - torch.where(varies, after, 1.0).log()


def inflation_by_variable(
    inflation: Tensor, before: Tensor, after: Tensor, freedom: Tensor, members: int
) -> Tensor:
    """Factors `(batch, 1, M)` under which a variable that nothing informs keeps its variance.

    No variable is inflated beyond its forecast's spread, and a change that chance correlations
    would explain is undone.

    Args:
        inflation: `(batch, 1, 1)`.
        before: the variances `(batch, 1, M)` of the forecast.
        after: those of the analysis.
        freedom: the update's degrees of freedom, `(batch, 1, 1)`.
        members: the ensemble's size.
    """
    loss = lost_variance(before, after)
    # By chance the loss is a weighted sum of chi-squares over N: this is 3 sds above its mean.
    freedom = freedom.clamp_min(1e-4)
    chance = (freedom + 3 * torch.sqrt(2 * freedom * freedom.clamp_max(1.0))) / members
    share = chance**4 / (chance**4 + loss**4)
    return torch.exp(torch.minimum(2 * inflation.log(), loss.relu()).lerp(loss, share) / 2)
