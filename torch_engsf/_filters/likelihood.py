"""The Gaussian approximation to an observation's likelihood, from a forecast's two moments."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_engsf._filters.prior import Prior, sample_gain
from torch_engsf._maths.localisation import Localisation, gather


def gaussian_log_likelihood(prior: Prior) -> Tensor:
    """Of the whitened innovation, without its power of 2π, `(batch,)`.

    A small ensemble's far correlations are noise. So with a radius each observation is
    conditioned only on its nearest predecessors, tapered (Vecchia's approximation).
    """
    z, d, localisation = prior.predicted, prior.innovation, prior.evidence.localisation
    if localisation is None:
        return sample_gain(z[..., :1], z, prior.evidence.careful).log_density(d).squeeze(-1)
    return localisation.each(partial(_by_predecessors, careful=prior.evidence.careful), z, d)


def _by_predecessors(localisation: Localisation, z: Tensor, d: Tensor, careful: bool) -> Tensor:
    (indices, taper), limit = localisation.predecessors, localisation.chunk_elements
    size = max(1, limit // (z.shape[:2].numel() * indices.shape[1]))
    total = z.new_zeros(len(z))
    for first in range(0, len(indices), size):
        own = slice(first, first + size)
        near, scale = indices[own], taper[own].sqrt().unsqueeze(-2)
        gain = sample_gain(z.mT[:, own, :, None], gather(z, near) * scale, careful)
        surprise = d.mT[:, own, :, None] - gain(gather(d, near) * scale)
        variance = 1 + gain.posterior_variance()
        total = total - 0.5 * torch.sum(surprise.square() / variance + variance.log(), (1, 2, 3))
    return total


def approximate_log_likelihood(prior: Prior) -> Tensor:
    """`gaussian_log_likelihood`, with each component's marginal from its true density, if any."""
    gaussian = gaussian_log_likelihood(prior)
    if prior.density is None:
        return gaussian
    z, d, logs = prior.predicted, prior.innovation, prior.density.logs
    variance = 1 + z.square().sum(-2, keepdim=True) / (z.shape[-2] - 1)
    scale = prior.density.variances.mean(-2, keepdim=True)
    assumed = -0.5 * (
        d.square() / variance + (2 * math.pi * variance * scale.where(scale > 0, 1.0)).log()
    )
    # An average of densities is trusted only if several members have a part in it.
    logs = logs.clamp_min(-1e30)
    trusted = (logs.detach().softmax(-2).amax(-2, keepdim=True) < 0.5) & (scale > 0)
    trusted = trusted & (logs.amax(-2, keepdim=True) > -1e30) & (logs != 0).any(-2, keepdim=True)
    true = logs.logsumexp(-2, keepdim=True) - math.log(z.shape[-2])
    return gaussian + torch.where(trusted, true - assumed, 0.0).sum((-2, -1))
