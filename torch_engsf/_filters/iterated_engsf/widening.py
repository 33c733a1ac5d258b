"""Widen an ensemble at once where the observations show that it is losing track."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.inflation import RESCUED_LOSS, SHRINKAGE, lost_variance
from torch_engsf._filters.prior import Prior, sample_gain
from torch_engsf._maths.linalg import safe_sqrt

ALARM = 0.5  # far more eager than adaptive inflation's: a window has less time to recover
SLOPE = 3.0  # of the variance's factor in the relative excess of χ²
WIDEST = 2.0
NONLINEAR = 0.01  # the share of the forecast's variance at which a replay counts as half astray
_NEGLIGIBLE = 1e-12  # a whitened variance


def widening(first: Prior, replayed: Prior, observed: Tensor) -> Tensor:
    """The factor `(batch, 1, m)` for the anomalies of a window.

    Args:
        first: the forecast of the last analysis.
        replayed: the forecast through the whole window. On a linear model it equals `first`; a
            large innovation is then chance, and nothing is widened.
        observed: `(batch, 1, n)`.
    """
    # The second row comes out of the localisation as the square root of the taper.
    rows = torch.cat([first.innovation, observed.to(first.innovation)], dim=-2)
    local_factor = partial(_local_factor, careful=first.evidence.careful)
    factor = replace(first, innovation=rows).map_domains(local_factor)
    gap = (replayed.predicted - replayed.innovation) - (first.predicted - first.innovation)
    astray, variance = (x.square().sum((-2, -1), keepdim=True) for x in (gap, first.predicted))
    return 1 + (factor - 1) * astray / (astray + NONLINEAR * variance + _NEGLIGIBLE)


def _local_factor(a: Tensor, z: Tensor, rows: Tensor, careful: bool) -> Tensor:
    """From `χ² = dᵀS⁻¹d`, which also sees errors that lie outside the ensemble's span."""
    innovation, taper = rows[..., :1, :], rows[..., 1:, :].square()
    gain = sample_gain(z, z, careful)
    chi_square = gain.whiten(innovation).square().sum(-1, keepdim=True)
    # A tapered observation's noise has the variance `taper`, although S takes it for 1.
    expected = (taper + (1 - taper) * gain.posterior_variance()).sum(-1, keepdim=True)
    threshold = expected + 2 * safe_sqrt(ALARM * expected) + 2 * ALARM
    wanted = 1 + SLOPE * (chi_square - threshold) / (expected + SHRINKAGE)
    # Spread beyond the innovation's own size finds nothing, and can make the model blow up.
    spread = z.square().sum((-2, -1), keepdim=True) / (z.shape[-2] - 1)
    enough = innovation.square().sum(-1, keepdim=True) / (spread + _NEGLIGIBLE)
    factor = wanted.minimum(enough).clamp(1.0, WIDEST**2).sqrt()
    # What the observations do not inform, nothing would narrow again.
    before = a.square().sum(-2, keepdim=True) / (a.shape[-2] - 1)
    loss = lost_variance(before, sample_gain(a, z, careful).posterior_variance())
    return 1 + (factor - 1) * (loss / RESCUED_LOSS).clamp(0, 1)
