"""Compare a forecast with an observation, once its failed members are replaced."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_engsf._filters.base import Density, Evidence, Filter, Prior
from torch_engsf._filters.state import State
from torch_engsf._maths.random import split
from torch_engsf._maths.survivors import Redraw, failed_members
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._models.observation import Misfit
from torch_engsf._models.state_space import StateSpaceModel

_FIRST_KEY = 16  # among the children of the resampling key; resampling itself uses earlier ones


@dataclass(frozen=True)
class Confrontation:
    """A forecast and how it misses the observation.

    Attributes:
        ensemble: the forecast, `(batch, N, m)`.
        carried: what goes with each member, `(batch, N, ·)`.
        failed: `(batch,)`, how many members were replaced in both.
        misfit: under Gaussian noise, or its nearest match.
        density: the true density, for a filter that can use it, if it is not Gaussian.
    """

    ensemble: Tensor
    carried: Tensor
    failed: Tensor
    misfit: Misfit
    density: Density | None

    def prior(
        self, members: Tensor, state: State, evidence: Evidence, share: float | Tensor = 1.0
    ) -> Prior:
        """`Prior.of` the `members` `(batch, N, M)`: `ensemble`, `carried`, or both."""
        prior = Prior.of(members, self.misfit, state, evidence, share)
        if self.density is None:
            return prior
        return replace(prior, density=self.density._replace(logs=share * self.density.logs))


def confront(
    model: StateSpaceModel,
    filter: Filter,
    state: State,
    evidence: Evidence,
    ensemble: Tensor,
    carried: Tensor,
) -> Confrontation:
    """Run the observation operator on the forecast `ensemble`, whose weights `state` has."""
    observation, y, time = model.observation, evidence.y, evidence.time
    key = evidence.keys.resampling
    ensemble, carried, count = redraw_failed(model, filter, state, key, ensemble, carried)
    predicted = observation.predict(ensemble, time)
    if observation.function is not None:  # it may fail on a sound member
        observed = ~y.isnan().unsqueeze(-2).repeat(1, 1, predicted.shape[-1] // y.shape[-1])
        failed = failed_members(torch.where(observed, predicted, 0.0))
        if failed is not None:
            # A density is evaluated anew, so its members must be ones that are known to work.
            copy = filter.uses_weights or isinstance(observation, Likelihood)
            redraw = Redraw(failed, state.log_weights.exp(), split(key, 1, _FIRST_KEY + 1)[0], copy)
            ensemble, carried, predicted = redraw(ensemble), redraw(carried), redraw(predicted)
            count = count + failed.sum(-1)
    misfit, density = observation.compare(predicted, y, time), None
    if (
        filter.uses_density
        and isinstance(observation, Likelihood)
        and not observation.is_gaussian(ensemble, time)
    ):
        density = Density(
            logs=observation.log_density(ensemble, y, time),
            variances=torch.where(misfit.observed, predicted.chunk(2, dim=-1)[1], 1.0),
            log_constant=misfit.log_constant,
            at=lambda x: observation.log_density(model.clip(x), y, time),
        )
    return Confrontation(ensemble, carried, count, misfit, density)


def redraw_failed(
    model: StateSpaceModel,
    filter: Filter,
    state: State,
    key: Tensor,
    ensemble: Tensor,
    carried: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """`ensemble` and `carried` with their failed members replaced, and the count `(batch,)`."""
    failed = None if filter.is_exact else failed_members(ensemble)
    if failed is None:
        return ensemble, carried, ensemble.new_zeros(len(ensemble))
    key = split(key, 1, _FIRST_KEY)[0]
    redraw = Redraw(failed, state.log_weights.exp(), key, copy=filter.uses_weights)
    ensemble = torch.where(failed.unsqueeze(-1), model.clip(redraw(ensemble)), ensemble)
    return ensemble, redraw(carried), failed.sum(-1).to(ensemble.dtype)
