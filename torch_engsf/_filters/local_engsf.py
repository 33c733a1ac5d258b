"""The Gaussian sum filter for high dimensions."""

from functools import partial

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter, Inflation, Posterior, Prior, positive_setting
from torch_engsf._filters.enkf import observation_noise
from torch_engsf._maths.conditional_mean import conditional_mean
from torch_engsf._maths.ensemble import centred


class LocalEnGSF(Filter):
    def __init__(
        self,
        radius: float | None = None,
        *,
        bandwidth: Inflation = "adaptive",
        inflation: Inflation = 1.0,
        block: float | None = None,
    ) -> None:
        super().__init__(inflation, radius, block)
        self.bandwidth = positive_setting(bandwidth, "bandwidth", rules=("adaptive",), most=1.0)

    def update(self, prior: Prior) -> Posterior:
        if self.bandwidth is None:
            members = prior.anomalies.shape[-2]
            bandwidth = prior.anomalies.new_full((1, 1, 1), min(1.0, 1.4 * members**-0.38))
        else:
            bandwidth = self.bandwidth.per_run(prior.evidence.time, prior.anomalies)
        update = partial(_move, bandwidth=bandwidth.unsqueeze(-1))
        return Posterior(prior.map_domains(update, observation_noise(prior)))


def _move(a: Tensor, z: Tensor, innovation: Tensor, noise: Tensor, bandwidth: Tensor) -> Tensor:
    means = conditional_mean(a, z, torch.cat([z + noise, innovation], dim=-2), bandwidth)
    return centred(a - means[..., :-1, :]) + means[..., -1:, :]
