"""The Gaussian approximation to an observation's likelihood, from a forecast's two moments."""

import torch
from torch import Tensor

from torch_engsf._filters.base import Prior, sample_gain
from torch_engsf._maths.localisation import gather


def gaussian_log_likelihood(prior: Prior) -> Tensor:
    """Of the whitened innovation, without its power of 2π, `(batch,)`.

    A small ensemble's far correlations are noise. So with a radius each observation is
    conditioned only on its nearest predecessors, tapered (Vecchia's approximation).
    """
    z, d = prior.predicted, prior.innovation
    if prior.evidence.localisation is None:
        return sample_gain(z[..., :1], z).log_density(d).squeeze(-1)
    indices, taper = prior.evidence.localisation.predecessors
    scale = taper.sqrt().unsqueeze(-2)
    gain = sample_gain(z.mT.unsqueeze(-1), gather(z, indices) * scale)  # (batch, n, N, ·)
    surprise = d.mT.unsqueeze(-1) - gain(gather(d, indices) * scale)
    variance = 1 + gain.posterior_variance()
    return -0.5 * torch.sum(surprise.square() / variance + variance.log(), dim=(1, 2, 3))
