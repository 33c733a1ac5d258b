"""What inflation does to a smoother's earlier states."""

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.inflation import NEGLIGIBLE, lost_variance


def inflation_of_past(factor: Tensor, inflation: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The present's `factor`, followed by those for the earlier states: `(batch, 1, M)`.

    Inflation keeps the updates strong, and so would narrow the past without end. An earlier value
    therefore gets back the same share of its loss as the present one: a constant keeps pace, and
    what the update left alone stays as it is. The latest past is spared `inflation` itself, which
    the backward pass of a whole series takes for model noise.

    Args:
        factor: of each variable of the present, `(batch or 1, 1, m)`.
        inflation: the filter's, `(batch or 1, 1, 1)`.
        before: the forecast's variances, `(batch, 1, M)`, with the present first.
        after: those of the analysis.
    """
    loss = (lost_variance(before, after).abs() + NEGLIGIBLE).unflatten(-1, (-1, factor.shape[-1]))
    share = (loss / loss[..., :1, :]).clamp_max(1.0)
    present = factor.log().unsqueeze(-2)
    latest = (present - inflation.log().unsqueeze(-2)).relu()
    older = present.expand(-1, -1, share.shape[-2] - 2, -1)
    return torch.exp(share * torch.cat([present, latest, older], dim=-2)).flatten(-2)
