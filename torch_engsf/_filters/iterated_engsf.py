"""The Gaussian sum filter that uses the model inside its update."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_engsf._filters.base import Evidence, Forecast, Prior
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._filters.settings import Inflation
from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.linalg import full_precision
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval
from torch_engsf._models.values import TensorLike, whole_number


class IteratedEnGSF(LocalEnGSF):
    """Applies the likelihood in parts to the previous ensemble, and forecasts again after each.

    Each part is an update of `LocalEnGSF` in its square root form.

    Args:
        radius: the half-width of the Gaspari-Cohn taper; None for a global filter. It must cover
            how far information travels in a cycle, so about twice `LocalEnGSF`'s suits it.
        forecasts: the number of parts, and so of forecasts in a cycle.
        bandwidth: as for `LocalEnGSF`; 1 gives an iterated square root filter.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`, which also
            brings back a run that has lost track.
        block: the width of the cells whose variables share one local analysis.
    """

    def __init__(
        self,
        radius: float | None = None,
        *,
        forecasts: int = 4,
        bandwidth: TensorLike | Literal["adaptive"] = "adaptive",
        inflation: Inflation = "adaptive",
        block: float | None = None,
    ) -> None:
        super().__init__(
            radius, bandwidth=bandwidth, inflation=inflation, block=block, square_root=True
        )
        self.forecasts = whole_number(forecasts, "forecasts", least=1)
        # Parts grow as the ensemble narrows and the model acts more linearly on it. The last is
        # small, because no forecast follows that would put the members back on the attractor.
        sizes = [*range(1, self.forecasts), 1]
        self._shares = [size / sum(sizes) for size in sizes]

    def forecast(
        self, state: State, interval: Interval, evidence: Evidence | None, track: bool
    ) -> Forecast:
        if evidence is None or len(interval) == 0 or self.forecasts == 1:
            return super().forecast(state, interval, evidence, track)
        model, dim, lagged = interval.model, state.ensemble.shape[-1], state.past.shape[-1]
        noise = interval.draw_noise(state.ensemble)
        weights = state.log_weights.exp() if track else None
        first, means = interval.advance(state.ensemble, weights, noise)
        # The model noise is updated with the state, or the parts would not add up to Bayes' rule.
        parts = [state.ensemble, state.past, *(() if noise is None else noise)]
        causes = torch.cat([part.mT for part in parts], dim=-2).mT
        ensemble, revise = first, evidence.compiler(_revise)
        for share in self._shares[:-1]:
            causes = revise(
                self, model, state, causes, ensemble, evidence, causes.new_full((), share)
            )
            if noise is not None:
                noise = torch.stack(causes[..., dim + lagged :].mT.split(dim, dim=-2)).mT
            ensemble, _ = interval.advance(model.clip(causes[..., :dim]), noise=noise)
        return Forecast(ensemble, causes[..., dim : dim + lagged], means, first, self._shares[-1])

    def _narrowest(self, members: int) -> float:
        # A part of the likelihood is weaker than the whole, and leaves less for kernels to resolve.
        return math.sqrt(super()._narrowest(members))


def _revise(
    filter: IteratedEnGSF,
    model: StateSpaceModel,
    state: State,
    causes: Tensor,
    forecast: Tensor,
    evidence: Evidence,
    share: Tensor,
) -> Tensor:
    """Update `causes` `(batch, N, M)` by how the `forecast` that they led to misses `y`."""
    misfit = model.observation.misfit(forecast, evidence.y, evidence.time)
    with full_precision(causes.device):
        prior = Prior.of(causes, misfit, state, evidence, share)
        revised = prior.mean + filter._moved(prior, filter._bandwidth(prior))
    return members_adjacent(torch.where(misfit.observed.any(-1, keepdim=True), revised, causes))
