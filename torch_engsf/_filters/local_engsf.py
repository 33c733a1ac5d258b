"""The Gaussian sum filter for high dimensions, on the update of Lei and Bickel's NLEAF (2011)."""

import math
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.bandwidth import adaptive_bandwidth
from torch_engsf._filters.base import Filter
from torch_engsf._filters.evidence.stand_in import gaussian_stand_in
from torch_engsf._filters.prior import Posterior, Prior, sample_gain
from torch_engsf._filters.settings import AnyRadius, Inflation, positive_setting, switch
from torch_engsf._maths.conditional_mean import (
    WEIGHTS_AT_ONCE,
    conditional_mean,
    conditional_moments,
    leave_one_out_means,
)
from torch_engsf._maths.ensemble import centred, randomly_rotated
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.linalg import safe_sqrt
from torch_engsf._models.values import TensorLike


class LocalEnGSF(Filter):
    """Moves the members by the local mixture's moments: no weights, no resampling.

    Args:
        radius: the half-width of the Gaspari-Cohn taper, or `"auto"` for each run to find its own;
            None for a global filter. A pair is `(horizontal, vertical)`.
        bandwidth: the share of the ensemble's variance that lies within each kernel, in (0, 1].
            `"adaptive"` narrows it as far as the ensemble shows itself not to be Gaussian, and
            gives a rotated square root the mixture's mean and variances. On a Gaussian forecast
            that is the square root filter.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`.
        block: the width of the cells whose variables share one local analysis.
        square_root: the form under a numeric `bandwidth`. False moves each member by its own
            simulated observation, which keeps the errors' shape; a bandwidth of 1 then gives the
            stochastic EnKF. True moves only the mean by the mixture, and the rest by a square root.
    """

    uses_density = finds_radius = True

    def __init__(
        self,
        radius: AnyRadius = None,
        *,
        bandwidth: TensorLike | Literal["adaptive"] = "adaptive",
        inflation: Inflation = "adaptive",
        block: float | None = None,
        square_root: bool = False,
    ) -> None:
        super().__init__(inflation, radius, block)
        self.bandwidth = positive_setting(bandwidth, "bandwidth", rules=("adaptive",), most=1.0)
        self.square_root = switch(square_root, "square_root")
        self._set_form()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if self.perturbs and self.bandwidth is None:  # as an earlier release had it
            self._set_form()

    def _set_form(self) -> None:
        self.perturbs = self.bandwidth is not None and not self.square_root
        # Perturbed members keep their heavy tails, which more would blow up.
        self.most_inflation = 1.2 if self.perturbs else Filter.most_inflation

    def update(self, prior: Prior) -> Posterior:
        bandwidth = self._bandwidth(prior)
        members = self._moved(prior, bandwidth)
        if not self.perturbs:  # unrotated, a few outliers would come to carry all the variance
            members = randomly_rotated(members, prior.evidence.keys.mixing)
        return Posterior(members, bandwidth=bandwidth.flatten().expand(len(members)))

    def square_arrays(self, members: int) -> int:
        return 3 * members**2  # the rotation, or the mask that leaves a member's own kernel out

    def attention_weights(self, members: int, width: int) -> int:
        domains = 1 if self.radius is None else width
        at_once = min(members**2 * domains, max(members**2, WEIGHTS_AT_ONCE))
        return 4 * at_once if self.perturbs else 0  # scores, masked, weights and a copy

    def _moved(self, prior: Prior, bandwidth: Tensor, scales: bool = True) -> Tensor:
        """The posterior members `(batch, N, M)`, before any rotation.

        Unless it `scales` each variable to the mixture's variance, the update commutes with any
        linear map of the state.
        """
        if prior.density is not None:
            prior = gaussian_stand_in(prior, prior.density)
        form = partial(_move_moments, scales=scales) if self.bandwidth is None else _move_mean
        move = partial(_move_each if self.perturbs else form, careful=prior.evidence.careful)
        noise = [centred(prior.observation_noise())] if self.perturbs else []
        return prior.map_domains(move, *noise, bandwidth=bandwidth.unsqueeze(-1))

    def _bandwidth(self, prior: Prior) -> Tensor:
        """`(batch or 1, 1, 1)`."""
        if self.bandwidth is not None:
            return self.bandwidth.per_run(prior.evidence.time, prior.anomalies)
        return adaptive_bandwidth(prior, self._narrowest(prior.anomalies.shape[-2])).square()

    def _narrowest(self, members: int) -> float:
        """Before it is squared. It lies below `EnGSF`'s, as each domain widens its own."""
        return float(members**-0.19)


def _move_each(
    a: Tensor, z: Tensor, innovation: Tensor, noise: Tensor, bandwidth: Tensor, careful: bool
) -> Tensor:
    """Keep each member's residual from the mean at its own simulated observation."""
    means = leave_one_out_means(
        a, z, torch.cat([z + noise, innovation], dim=-2), bandwidth, careful
    )
    return centred(a - means[..., :-1, :]) + means[..., -1:, :]


def _move_mean(
    a: Tensor, z: Tensor, innovation: Tensor, bandwidth: Tensor, careful: bool
) -> Tensor:
    """Put the square root filter's anomalies around the mixture's mean."""
    root = _root(sample_gain(a, z, careful), z)
    return conditional_mean(a, z, innovation, bandwidth, careful) + root


def _move_moments(
    a: Tensor, z: Tensor, innovation: Tensor, bandwidth: Tensor, careful: bool, scales: bool
) -> Tensor:
    """Give the square root filter's anomalies the mixture's variances, and nearly its mean."""
    members, gain = a.shape[-2], sample_gain(a, z, careful)
    root, freedom = _root(gain, z), gain.degrees_of_freedom()
    # The more the observations determine, the wider the kernels must be for several to count.
    bandwidth = bandwidth.maximum(freedom / (freedom + 2 * math.log(members)))
    mean, variance, crowding = conditional_moments(a, z, innovation, bandwidth, careful)
    if scales:
        own = root.square().sum(-2, keepdim=True) / (members - 1)
        root = root * safe_sqrt(variance / torch.where(own > 0, own, 1.0))
    return gain(innovation).lerp(mean, 1 / (1 + crowding)) + root


def _root(gain: Gain, z: Tensor) -> Tensor:
    """The triangular root is the cheaper one, but exists only in observation space."""
    members, observations = z.shape[-2:]
    return gain.serial_anomalies() if observations <= members else gain.symmetric_anomalies()
