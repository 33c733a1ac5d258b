"""A bandwidth that each run takes from the shape of its own ensemble."""

import math

import torch
from torch import Tensor

from torch_engsf._filters.prior import Prior


def narrowest_bandwidth(members: int) -> float:
    """A fit to the best fixed bandwidths on a sparsely observed Lorenz-96, N from 20 to 400."""
    return min(1.0, 1.4 * float(members**-0.38))


def adaptive_bandwidth(prior: Prior, narrowest: float) -> Tensor:
    """`(batch, 1, 1)`: 1 while the forecast passes for Gaussian, else down to `narrowest`.

    It is the inverse of a Jarque-Bera statistic, pooled over variables and predicted observations.
    """
    values = torch.cat([prior.anomalies[..., : prior.dim].mT, prior.predicted.mT], dim=-2)
    n = values.shape[-1]
    if n < 4:  # too few members to have a shape
        return values.new_ones(len(values), 1, 1)
    largest = values.detach().abs().amax(-1, keepdim=True)
    varies = largest > torch.finfo(values.dtype).tiny ** 0.5
    values = values / torch.where(varies, largest, 1.0)  # so that no unit makes a power underflow
    standard = values * torch.where(varies, values.square().mean(-1, keepdim=True), 1.0).rsqrt()
    # Each squared deviation is divided by its exact variance for a Gaussian sample of n.
    skewness = standard.pow(3).mean(-1, keepdim=True)
    kurtosis = standard.square().square().mean(-1, keepdim=True) - 3 * (n - 1) / (n + 1)
    skewness_variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis_variance = 4 * skewness_variance * n * (n - 3) / ((n + 1) * (n + 5))
    evidence = (skewness.square() / skewness_variance + kurtosis.square() / kurtosis_variance) / 2
    count = varies.to(values.dtype).sum(-2, keepdim=True).clamp_min(1)
    pooled = torch.where(varies, evidence, 0.0).sum(-2, keepdim=True) / count
    chance = 1 + math.sqrt(2) * count.rsqrt()  # what a Gaussian sample seldom exceeds
    return torch.clamp_min(chance / pooled.maximum(chance), narrowest)
