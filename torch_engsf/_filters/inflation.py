"""Inflation that each run learns from its own innovations."""

from torch import Tensor

from torch_engsf._filters.base import Prior
from torch_engsf._maths.ensemble import unbiased_weights

RATE = 0.01
LIMIT = 1.5


def adapt_inflation(inflation: Tensor, prior: Prior) -> Tensor:
    """Raise `inflation` `(batch,)` if innovations exceed their predicted size; else lower it."""
    variance = (unbiased_weights(prior.log_weights.exp()) * prior.predicted.square()).sum(-2)
    signal = variance / (1 + variance)
    excess = prior.innovation.squeeze(-2).square() / (1 + variance) - 1
    step = (signal * excess).sum(-1) / (1 + signal.square().sum(-1))
    return (inflation * (RATE * step.clamp(max=5.0)).exp()).clamp(1.0, LIMIT)
