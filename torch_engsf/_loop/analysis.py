"""What every analysis does after a filter's update: inflation, bounds and gaps."""

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter, Update
from torch_engsf._filters.likelihood import approximate_log_likelihood
from torch_engsf._filters.past import inflation_of_past
from torch_engsf._filters.state import State
from torch_engsf._loop.adaptation import adapt
from torch_engsf._loop.record import Record, by_run
from torch_engsf._maths.ensemble import effective_size, members_adjacent, moments, variance_of
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.radii.by_radius import ByRadius
from torch_engsf._models.state_space import StateSpaceModel


def conclude(
    model: StateSpaceModel, filter: Filter, state: State, update: Update
) -> tuple[Record, Record]:
    """The tensors of the next state, and a report whose entries are `(batch, 1, ...)`."""
    _, first, last, posterior, _ = update
    prior, evidence = last.prior, last.prior.evidence
    batch, _, dim = state.ensemble.shape
    observed = last.misfit.observed.any(-1) if evidence.has_gaps else None

    def if_observed(new: Tensor, old: Tensor | float) -> Tensor:
        """A run with nothing observed keeps its forecast, untouched."""
        return new if observed is None else by_run(observed, new, old)

    carried, weights, ess = {}, last.weights, effective_size(last.weights)
    if posterior.log_weights is not None:
        carried["log_weights"] = if_observed(posterior.log_weights, state.log_weights)
        weights = carried["log_weights"].exp()

    shift, variance = posterior.moments or moments(posterior.members, weights)
    before = variance_of(prior.anomalies, last.weights)
    unseen = before if first is last else variance_of(first.prior.anomalies, first.weights)
    learnt, inflation, factor = adapt(filter, state, update, unseen[..., :dim], variance[..., :dim])
    carried |= {name: if_observed(new, getattr(state, name)) for name, new in learnt.items()}
    if last.members.shape[-1] > dim and not filter.is_exact:
        factor = inflation_of_past(factor.expand(-1, 1, dim), inflation, before, variance)
    updated = prior.mean + (shift + factor * (posterior.members - shift))
    updated, mean = if_observed(updated, last.members), if_observed(prior.mean + shift, prior.mean)
    variance = if_observed(factor.square() * variance, before)
    if model.is_bounded:
        updated = model.clip(updated.unflatten(-1, (-1, dim))).flatten(-2)
        mean, variance = moments(updated, weights)
    carried["ensemble"] = members_adjacent(updated[..., :dim])
    if updated.shape[-1] > dim:
        carried["past"] = members_adjacent(updated[..., dim:])

    log_likelihood = posterior.log_likelihood
    if log_likelihood is None or first is not last:  # y can judge only what has not seen it
        log_likelihood = approximate_log_likelihood(first.prior)
    misfit = first.misfit
    by_run_only = {
        "log_likelihood": if_observed(log_likelihood + misfit.log_constant, 0.0),
        "ess": ess if posterior.ess is None else if_observed(posterior.ess, ess),
        "inflation": inflation.reshape(-1).expand(batch),
        "bandwidth": posterior.bandwidth,
        "radius": _radii(evidence.localisation, ess) if filter.radius == "auto" else None,
        "failed_members": ess.new_zeros(batch) + last.failed if evidence.careful else None,
        "outliers": None if misfit.outlier_std is None else misfit.outlier_std.sign().sum((-2, -1)),
        "forecast_ensemble": first.members[..., :dim],
        "forecast_weights": first.weights,
        "residuals": misfit.residuals,
        "whitened": first.prior.predicted,
    }
    return carried, {
        "mean": mean,
        "variance": variance,
        "forecast_mean": first.prior.mean[..., :dim],
        "forecast_variance": unseen[..., :dim],
        "noise": misfit.variance.expand(batch, 1, misfit.residuals.shape[-1]),
        **{name: values.unsqueeze(1) for name, values in by_run_only.items() if values is not None},
    }


def _radii(localisation: Localisation | ByRadius | None, like: Tensor) -> Tensor:
    """The radius that each run has used, as `like` `(batch,)`."""
    assert localisation is not None
    return localisation.each(lambda lists, own: torch.full_like(own, lists.radius), like)
