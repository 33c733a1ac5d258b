"""The Gaussian sum filter that uses the model inside its update."""

import torch
from torch import Tensor

from torch_engsf._filters.base import Evidence, Forecast, Inflation, Keys, Prior
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._filters.state import State
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.random import split
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval


class IteratedEnGSF(LocalEnGSF):
    def __init__(
        self,
        radius: float | None = None,
        *,
        forecasts: int = 3,
        bandwidth: Inflation = "adaptive",
        inflation: Inflation = 1.0,
        block: float | None = None,
    ) -> None:
        super().__init__(radius, bandwidth=bandwidth, inflation=inflation, block=block)
        self.shares = [1 / forecasts] * forecasts
        self.forecasts = len(self.shares)

    def forecast(
        self, state: State, interval: Interval, evidence: Evidence | None, track: bool
    ) -> Forecast:
        if evidence is None or len(interval) == 0 or self.forecasts == 1:
            return super().forecast(state, interval, evidence, track)
        model, dim, lagged = interval.model, state.ensemble.shape[-1], state.past.shape[-1]
        noise = interval.draw_noise(state.ensemble)
        weights = state.log_weights.exp() if track else None
        first, means = interval.advance(state.ensemble, weights, noise)
        # All that decides a forecast is updated, or the passes would not add up to Bayes' rule.
        causes = torch.cat([state.ensemble, state.past, *(noise or [])], dim=-1)
        ensemble = first
        keys = split(evidence.keys.passes, 4 * (self.forecasts - 1)).unflatten(0, (-1, 4))
        for share, key in zip(self.shares[:-1], keys, strict=True):
            part = evidence._replace(keys=Keys(*key))
            causes = evidence.compiler(IteratedEnGSF._revise)(
                self, model, state, causes, ensemble, part, share
            )
            if noise is not None:
                noise = list(causes[..., dim + lagged :].split(dim, dim=-1))
            ensemble, _ = interval.advance(model.clip(causes[..., :dim]), noise=noise)
        return Forecast(ensemble, causes[..., dim : dim + lagged], means, first, self.shares[-1])

    def _revise(
        self,
        model: StateSpaceModel,
        state: State,
        causes: Tensor,
        forecast: Tensor,
        evidence: Evidence,
        share: float,
    ) -> Tensor:
        misfit = model.observation.misfit(forecast, evidence.y, evidence.time)
        with full_precision(causes.device):
            prior = Prior.of(causes, misfit, state, evidence, share)
            revised = prior.mean + self.update(prior).members
        return torch.where(misfit.observed.any(-1, keepdim=True), revised, causes)
