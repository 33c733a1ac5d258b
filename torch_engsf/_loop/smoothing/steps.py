"""One step back: from the smoothed later state to the smoothed earlier one.

    G = regression of the earlier members on the later, divided by the later's inflation
    mean = earlier mean + (smoothed mean - later mean) G
    covariance = earlier covariance + Gᵀ (smoothed covariance - later covariance) G

So inflation counts as model noise. Taken for growth, it would narrow the error bars at every step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._loop.smoothing.estimate import Estimate, variance, with_variance
from torch_engsf._maths.ensemble import centred
from torch_engsf._maths.factors import compressed, ridge_slopes
from torch_engsf._maths.linalg import cholesky, identity_like, safe_sqrt, solve_lower
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.radii.by_radius import ByRadius
from torch_engsf._maths.random import normal

_RIDGE = 0.5  # of each variance, times the predictors for each member


class Link(NamedTuple):
    """Two successive states, as the filter left them.

    Attributes:
        earlier: given the observations up to the later time.
        later: of the same members; its factor is 0 for a run that has ended by then.
        damping: `(batch, 1, 1)`, 1 over the inflation of the later.
        dtype: in which the members were stored.
    """

    earlier: Estimate
    later: Estimate
    damping: Tensor
    dtype: torch.dtype

    def resolution(self, smoothed: Estimate) -> Tensor:
        """Differences `(batch, 1, m)` of the later state that are too small to explain anything.

        Midway between rounding and the smoothed spread, it is far from both.
        """
        rounding = self.later.rounding(self.dtype)
        return 4 * rounding + rounding.sqrt() * smoothed.std.detach().sqrt()


class PlainStep:
    """For members that far outnumber the variables, so that the regression needs no help.

    A filter that scales or clips each variable on its own tilts the smoothed later state out of the
    plane of the later members, by about the share `tilt`. Thinner directions must explain nothing.
    """

    def __init__(self, link: Link, smoothed: Estimate, tilt: float) -> None:
        earlier, later, damping, _ = link
        shift = smoothed.mean - later.mean
        blur = tilt * safe_sqrt(variance(smoothed.factor) + shift.square())
        weight = (later.std > 0) / (link.resolution(smoothed) + blur)
        slopes = ridge_slopes(weight * later.factor, earlier.factor)
        explained = (weight * later.factor) @ slopes
        self._gain = damping * weight.mT * slopes
        # The last rows hold what the ridge took from the first two. A mode that decays to rounding
        # would lose it for good.
        parts = earlier.factor - explained, safe_sqrt(1 - damping**2) * explained, 2**0.5 * slopes
        self._residual = compressed(torch.cat(parts, dim=-2))
        self.smoothed = Estimate(
            earlier.mean + shift @ self._gain,
            compressed(torch.cat([self._residual, smoothed.factor @ self._gain], dim=-2)),
        )

    def paths(self, later: Tensor, key: Tensor) -> Tensor:
        """Centred factors `(batch, N, m)` of whole paths, from those of the `later` time."""
        carried = later @ self._gain
        return carried + uncorrelated_draws(carried, key) @ self._residual


class RidgeStep:
    """For few members, or a radius. There is no room for more rows, so it adds parts as samples."""

    def __init__(
        self, link: Link, smoothed: Estimate, local: Localisation | ByRadius | None, turn: Tensor
    ) -> None:
        earlier, later, damping, _ = link
        weight = (later.std > 0) * (variance(later.factor) + link.resolution(smoothed) ** 2).rsqrt()
        predictors = weight * later.factor
        parts = [smoothed.mean - later.mean, later.factor, smoothed.factor]
        cases = weight * torch.cat(parts, dim=-2)
        # Each variable's slope on itself is well known, and spared the ridge.
        own = (predictors * earlier.factor).sum(-2, keepdim=True)
        rest = (earlier.factor - own * predictors, predictors, cases)
        carried = own * cases + (_ridge(*rest) if local is None else local.map(_ridge, *rest))
        shift, explained, remaining = carried.split([part.shape[-2] for part in parts], dim=-2)

        residuals = earlier.factor - (1 - safe_sqrt(1 - damping**2)) * explained
        unexplained = variance(earlier.factor) - variance(damping * explained)
        total = unexplained.maximum(variance(residuals)) + variance(damping * remaining)
        # Another member's residual is independent of the path so far.
        factor = damping * remaining + residuals.take_along_dim(turn.unsqueeze(-1), dim=-2)
        self.smoothed = Estimate(earlier.mean + damping * shift, with_variance(factor, total))

    def paths(self, later: Tensor, key: Tensor) -> Tensor:
        """As for `PlainStep`."""
        factor = self.smoothed.factor
        return with_variance(centred(factor), variance(factor))


def uncorrelated_draws(others: Tensor, key: Tensor) -> Tensor:
    """A centred factor of `I`, shaped like `others` `(batch, N, m)`.

    With over `2m` rows it is exactly that, and orthogonal to `others`; else it is on average.
    """
    count, dim = others.shape[-2:]
    white: Tensor = centred(normal(key, count, dim, others.dtype)) / (count - 1) ** 0.5
    if count <= 2 * dim:
        return white
    known = with_variance(others.detach(), others.new_ones(()))
    basis, upper = torch.linalg.qr(torch.cat([torch.ones_like(white[..., :1]), known, white], -1))
    signs = upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    draws: Tensor = (basis * signs)[..., -dim:]
    return draws


def _ridge(targets: Tensor, predictors: Tensor, cases: Tensor) -> Tensor:
    """What `cases` imply. On as many predictors as members, a plain regression would fit noise.

    The ridge bounds the condition number, so the normal equations serve, in the smaller space.
    """
    members, size = predictors.shape[-2:]
    ridge = _RIDGE / members * predictors.square().sum((-2, -1), keepdim=True).clamp_min(0.5)
    gram = predictors.mT @ predictors if size <= members else predictors @ predictors.mT
    identity = identity_like(gram)
    whitener = solve_lower(cholesky(gram + ridge * identity), identity.expand_as(gram))
    if size <= members:
        return cases @ (whitener.mT @ (whitener @ (predictors.mT @ targets)))
    return (cases @ predictors.mT) @ (whitener.mT @ (whitener @ targets))
