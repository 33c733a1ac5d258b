"""The ensemble Gaussian sum filter of Monajemi and Kitanidis."""

from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.adaptive.bandwidth import adaptive_bandwidth, narrowest_bandwidth
from torch_engsf._filters.base import Filter
from torch_engsf._filters.evidence.importance import importance_update
from torch_engsf._filters.prior import Posterior, Prior
from torch_engsf._filters.settings import Inflation, one_of, positive_setting, switch
from torch_engsf._maths.ensemble import (
    centred,
    effective_size,
    select_members,
    weighted_mean,
    with_moments,
)
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.linalg import safe_sqrt
from torch_engsf._maths.mixture import GaussianMixture
from torch_engsf._maths.random import permutation
from torch_engsf._maths.resampling import SCHEMES, resample
from torch_engsf._models.values import TensorLike

RULES = ("adaptive", "paper", "silverman")
NEARLY_ALL = 0.99  # the weight at which the paper's filter turns to Gaussian resampling


class _Kernels(NamedTuple):
    width: Tensor  # (batch or 1, 1, 1), a kernel's covariance over the members' Σ w a aᵀ
    gain: Gain
    centres: Tensor  # (batch, N, M), after the update
    residuals: Tensor  # (batch, N, M), a - K z
    joint: Tensor  # (batch, N), log of prior weight times likelihood


class EnGSF(Filter):
    """Puts a Gaussian kernel on each member, updates and reweights the kernels, then resamples.

    The estimate is the posterior mixture's mean and variance, taken before resampling.

    Args:
        bandwidth: each kernel's covariance as a multiple of the ensemble's. `"adaptive"` takes it
            from the ensemble's shape, and draws the centres in so that the mixture keeps the
            ensemble's variance. The others widen it by `1 + bandwidth`: `"paper"` for
            `N^(-2/(m+2))`, `"silverman"` for `(4/((m+2)N))^(2/(m+4))`, or a number.
        resampling: `systematic`, `stratified`, `multinomial`, `residual` or `merging`.
        kernel_draws: draw the new members from the mixture. False is the paper's Algorithm 2,
            which copies the centres, and so collapses unless the model has noise. It cannot
            draw the centres in, so it takes `"adaptive"` to mean `"paper"`.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`. None means
            `"adaptive"` with the adaptive bandwidth, and 1 with the others.
    """

    uses_weights = uses_density = perturbs = True

    def __init__(
        self,
        bandwidth: TensorLike | Literal["adaptive", "paper", "silverman"] = "adaptive",
        *,
        resampling: str = "systematic",
        kernel_draws: bool = True,
        inflation: Inflation | None = None,
    ) -> None:
        rule = bandwidth if isinstance(bandwidth, str) else None
        if not switch(kernel_draws, "kernel_draws") and rule == "adaptive":
            rule = "paper"
        if inflation is None:
            inflation = "adaptive" if rule == "adaptive" else 1.0
        super().__init__(inflation)
        self.bandwidth = positive_setting(bandwidth, "bandwidth", rules=RULES)
        self.rule, self.kernel_draws = rule, bool(kernel_draws)
        self.resampling = one_of(resampling, "resampling", SCHEMES)

    def update(self, prior: Prior) -> Posterior:
        draw = partial(self._draw, bandwidth=self._bandwidth(prior))
        if prior.density is None:
            posterior = draw(prior, from_kernels=self.kernel_draws)
        else:
            posterior = importance_update(prior, prior.density, draw, self.resampling)
        if self.rule != "adaptive":
            return posterior._replace(freedom=None)
        # Unmatched, the noise of the draws would add up from cycle to cycle. Scaling each variable
        # on its own breaks linear constraints, so only adaptive inflation does that.
        assert posterior.moments is not None and posterior.log_weights is not None
        (mean, variance), adapts = posterior.moments, self.inflation is None
        weights = posterior.log_weights.exp()
        members = with_moments(posterior.members, weights, mean, variance if adapts else None)
        return posterior._replace(members=members, freedom=posterior.freedom if adapts else None)

    def _draw(self, prior: Prior, bandwidth: Tensor, from_kernels: bool = True) -> Posterior:
        """The posterior mixture under Gaussian noise, and a sample of it."""
        kernels = self._kernels(prior, bandwidth)
        log_weights = kernels.joint.log_softmax(-1)
        weights = log_weights.exp()
        mean = weighted_mean(kernels.centres, weights)
        between = (weights.unsqueeze(-1) * (kernels.centres - mean).square()).sum(-2, keepdim=True)

        members, new_log_weights, _ = resample(
            kernels.centres, log_weights, self.resampling, prior.evidence.keys.resampling
        )
        draws = _kernel_draws(prior, kernels)
        if from_kernels:
            members = members + draws
        else:
            largest, survivor = weights.max(-1, keepdim=True)
            redrawn = select_members(kernels.centres, survivor) + draws
            members = torch.where(largest.unsqueeze(-1) > NEARLY_ALL, redrawn, members)
        return Posterior(
            members,
            log_likelihood=kernels.joint.logsumexp(-1),
            log_weights=new_log_weights,
            moments=(mean, between + kernels.gain.posterior_variance(kernels.residuals)),
            ess=effective_size(weights),
            bandwidth=bandwidth.flatten().expand(len(members)),
            freedom=kernels.gain.degrees_of_freedom(),
        )

    def _mixture(self, prior: Prior) -> GaussianMixture:
        if prior.density is not None:
            raise InputError(
                "Under this Likelihood the posterior is no Gaussian mixture. Call analyse, and "
                "use the members of the state that it returns."
            )
        _, gain, centres, _, joint = self._kernels(prior, self._bandwidth(prior))
        return GaussianMixture(joint.log_softmax(-1), prior.mean + centres, gain.posterior_factor())

    def _kernels(self, prior: Prior, bandwidth: Tensor) -> _Kernels:
        """The paper's update of weights and centres, with `Σ = bandwidth · P_e`."""
        width = bandwidth
        shrink: Tensor | float = 1.0
        if self.rule == "adaptive":
            members = prior.anomalies.shape[-2]
            unbiased = members / (members - 1)
            width, shrink = unbiased * bandwidth, safe_sqrt(unbiased * (1 - bandwidth))
        weights = width * prior.log_weights.exp().unsqueeze(-1)
        gain = Gain(prior.anomalies, prior.predicted, weights, prior.evidence.careful)
        residuals = prior.anomalies - gain(prior.predicted)
        joint = prior.log_weights + gain.log_density(prior.innovation, shrink * prior.predicted)
        centres = shrink * residuals + gain(prior.innovation)
        return _Kernels(width, gain, centres, residuals, joint)

    def _bandwidth(self, prior: Prior) -> Tensor:
        if self.bandwidth is not None:
            return self.bandwidth.per_run(prior.evidence.time, prior.anomalies)
        by_rule = self._by_rule(prior.anomalies.shape[-2], prior.dim)
        if self.rule == "adaptive":
            return adaptive_bandwidth(prior, by_rule)
        return prior.anomalies.new_full((1, 1, 1), by_rule)

    def _by_rule(self, members: int, m: int) -> float:
        """The rule's bandwidth; for the adaptive one, its narrowest."""
        if self.rule == "silverman":
            return float((4 / ((m + 2) * members)) ** (2 / (m + 4)))
        paper = float(members ** (-2 / (m + 2)))
        return paper if self.rule == "paper" else max(paper, narrowest_bandwidth(members))


def _kernel_draws(prior: Prior, kernels: _Kernels) -> Tensor:
    """Draws `(batch, N, M)` with mean 0 and the updated kernel's covariance, from the anomalies."""
    members = prior.anomalies.shape[-2]
    scale = (members * kernels.width).sqrt() * (prior.log_weights / 2).exp().unsqueeze(-1)
    draws = centred(scale * kernels.residuals - kernels.gain(prior.observation_noise()))
    # Unshuffled, a centre would mostly get the draw that was made from its own anomaly.
    return select_members(draws, permutation(prior.evidence.keys.mixing, members))
