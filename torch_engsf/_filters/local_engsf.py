"""The Gaussian sum filter for high dimensions, on the update of Lei and Bickel's NLEAF (2011)."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torch_engsf._filters.bandwidth import adaptive_bandwidth
from torch_engsf._filters.base import Filter, Inflation, Posterior, Prior, positive_setting
from torch_engsf._filters.enkf import observation_noise
from torch_engsf._maths.conditional_mean import leave_one_out_means
from torch_engsf._maths.ensemble import centred
from torch_engsf._models.values import TensorLike


class LocalEnGSF(Filter):
    """Moves each member by the local mixture's conditional mean: no weights, no resampling.

    Args:
        radius: the half-width of the Gaspari-Cohn taper; None for a global filter.
        bandwidth: the share of the ensemble's variance that lies within each kernel, in (0, 1].
            1 gives the stochastic EnKF. `"adaptive"` narrows it, for each run and cycle, as far
            as the ensemble shows itself not to be Gaussian.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`.
        block: the width of the cells whose variables share one local analysis.
    """

    def __init__(
        self,
        radius: float | None = None,
        *,
        bandwidth: TensorLike | Literal["adaptive"] = "adaptive",
        inflation: Inflation = "adaptive",
        block: float | None = None,
    ) -> None:
        super().__init__(inflation, radius, block)
        self.bandwidth = positive_setting(bandwidth, "bandwidth", rules=("adaptive",), most=1.0)

    def update(self, prior: Prior) -> Posterior:
        bandwidth = self._bandwidth(prior)
        move = partial(_move, bandwidth=bandwidth.unsqueeze(-1))
        members = prior.map_domains(move, observation_noise(prior))
        return Posterior(members, bandwidth=bandwidth.flatten().expand(len(members)))

    def square_arrays(self, members: int) -> int:
        return 2 * members**2  # the mask that leaves each member's own kernel out

    def _bandwidth(self, prior: Prior) -> Tensor:
        """`(batch or 1, 1, 1)`."""
        if self.bandwidth is not None:
            return self.bandwidth.per_run(prior.evidence.time, prior.anomalies)
        return adaptive_bandwidth(prior, self._narrowest(prior.anomalies.shape[-2]))

    def _narrowest(self, members: int) -> float:
        """A fit to the best fixed bandwidths on a sparsely observed Lorenz-96, N from 20 to 400."""
        return min(1.0, 1.4 * float(members**-0.38))


def _move(a: Tensor, z: Tensor, innovation: Tensor, noise: Tensor, bandwidth: Tensor) -> Tensor:
    """Keep each member's residual from the mean at its own simulated observation."""
    means = leave_one_out_means(a, z, torch.cat([z + noise, innovation], dim=-2), bandwidth)
    return centred(a - means[..., :-1, :]) + means[..., -1:, :]
