"""A mixture of Gaussians that share one covariance."""

import math
from dataclasses import dataclass
from numbers import Integral

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._maths.ensemble import select_members, weighted_mean
from torch_engsf._maths.linalg import full_precision, solve_lower
from torch_engsf._maths.random import Stream, normal, split, stream_key, uniform
from torch_engsf._maths.resampling import invert_cdf


@dataclass(frozen=True)
class GaussianMixture:
    """One mixture for each run, as `posterior_mixture` returns it.

    Attributes:
        log_weights: `(batch, N)`, normalised.
        centres: `(batch, N, m)`.
        factor: `F`, `(batch, rows, m)`; every kernel has the covariance `FᵀF`.
    """

    log_weights: Tensor
    centres: Tensor
    factor: Tensor

    @property
    def weights(self) -> Tensor:
        """`(batch, N)`."""
        return self.log_weights.exp()

    @property
    def mean(self) -> Tensor:
        """The whole mixture's mean, `(batch, m)`."""
        return weighted_mean(self.centres, self.weights).squeeze(-2)

    @property
    def kernel_covariance(self) -> Tensor:
        """The covariance of each kernel, `(batch, m, m)`."""
        return _product(self.factor.mT, self.factor)

    @property
    def covariance(self) -> Tensor:
        """The whole mixture's covariance: the centres' plus the kernel's, `(batch, m, m)`."""
        anomalies = self.centres - self.mean.unsqueeze(-2)
        between = _product((self.weights.unsqueeze(-1) * anomalies).mT, anomalies)
        return between + self.kernel_covariance

    def log_prob(self, x: Tensor | ArrayLike) -> Tensor:
        """The log-density at the points `(q, m)` or `(batch, q, m)`, as `(batch, q)`."""
        batch, members, dim = self.centres.shape
        x = torch.as_tensor(x, dtype=self.centres.dtype, device=self.centres.device)
        if x.ndim not in (2, 3) or x.shape[-1] != dim or x.shape[:-2] not in [(), (1,), (batch,)]:
            raise InputError(
                f"Points have shape {tuple(x.shape)}; give (q, {dim}) or ({batch}, q, {dim})."
            )
        root, status = torch.linalg.cholesky_ex(self.kernel_covariance)
        if members <= dim or status.any():
            raise InputError(
                "The kernels are singular, so the mixture has no density. Use more members "
                f"than variables (now {members} and {dim}), with spread in every direction."
            )
        origin = self.mean.unsqueeze(-2)
        points, centres = (solve_lower(root, (p - origin).mT).mT for p in (x, self.centres))
        distances = torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist")
        half_log_det = root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        exponents = self.log_weights.unsqueeze(-2) - distances.square() / 2
        log_prob: Tensor = exponents.logsumexp(-1) - half_log_det - dim / 2 * math.log(2 * math.pi)
        return log_prob

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """`count` independent draws for each run, `(batch, count, m)`."""
        for name, value, least in (("count", count, 1), ("seed", seed, 0)):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
        seeds = seed + torch.arange(len(self.centres), device=self.centres.device)
        choice, noise = split(stream_key(seeds, Stream.SAMPLE), 2)
        dtype = self.centres.dtype
        kernels = invert_cdf(self.weights.detach(), uniform(choice, count, dtype))
        offsets = _product(normal(noise, count, self.factor.shape[-2], dtype), self.factor)
        return select_members(self.centres, kernels) + offsets


def _product(left: Tensor, right: Tensor) -> Tensor:
    with full_precision(left.device):
        return left @ right
