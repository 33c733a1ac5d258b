"""What every analysis does around a filter's update: inflation, bounds, gaps and blow-ups."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.base import Evidence, Filter, Forecast, Prior
from torch_engsf._filters.evidence.confront import confront
from torch_engsf._filters.inflation import adapt_inflation, inflation_by_variable
from torch_engsf._filters.likelihood import approximate_log_likelihood
from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import effective_size, members_adjacent, moments, unbiased_weights
from torch_engsf._maths.linalg import full_precision, safe_sqrt
from torch_engsf._models.observation import Misfit
from torch_engsf._models.state_space import StateSpaceModel


class Outcome(NamedTuple):
    """The new state's tensors, and the `report`, whose entries are `(batch, 1, ...)`."""

    ensemble: Tensor
    past: Tensor
    log_weights: Tensor
    inflation: Tensor
    newly_failed: Tensor
    strain: Tensor
    report: dict[str, Tensor]


def analysis(
    model: StateSpaceModel,
    filter: Filter,
    state: State,
    forecast: Forecast,
    evidence: Evidence,
    with_innovations: bool = False,
) -> Outcome:
    """One analysis of the whole batch. It need read nothing back to the host, so compiles whole."""
    dim, smoothing = state.ensemble.shape[-1], forecast.past.shape[-1] > 0
    last = unseen = confront(model, filter, state, evidence, forecast.ensemble, forecast.past)
    if forecast.first is not None:
        unseen = confront(model, filter, state, evidence, forecast.first, forecast.past[..., :0])
    members = torch.cat([last.ensemble, last.carried], -1) if smoothing else last.ensemble
    misfit, failed = last.misfit, last.failed.maximum(unseen.failed)
    if forecast.failed is not None:
        failed = failed.maximum(forecast.failed)

    with full_precision(members.device):
        prior = first = last.prior(members, state, evidence, forecast.share)
        posterior = filter.update(prior)
        log_likelihood = posterior.log_likelihood
        if forecast.first is not None:  # only a forecast that has not seen y can be judged by it
            first, log_likelihood = unseen.prior(unseen.ensemble, state, evidence), None
        if log_likelihood is None:
            log_likelihood = approximate_log_likelihood(first)

    # A run with nothing observed keeps its forecast, untouched.
    observed = misfit.observed.any(-1, keepdim=True)

    def if_observed(new: Tensor | None, old: Tensor) -> Tensor:
        mask = observed.reshape(-1, *[1] * (old.ndim - 1))
        return old if new is None else torch.where(mask, new, old)

    weights = state.log_weights.exp()
    log_weights = if_observed(posterior.log_weights, state.log_weights)
    learnt_inflation, inflation = _inflation(filter, state, first)
    shift, variance = posterior.moments or moments(posterior.members, log_weights.exp())
    factor, forecast_variance = inflation, _variance(prior.anomalies, weights)
    if posterior.freedom is not None:
        factor = inflation_by_variable(
            inflation, forecast_variance, variance, posterior.freedom, members.shape[-2]
        )[..., :dim]
    factor = _inflation_factor(factor, misfit, evidence, members.shape[-1], dim)
    updated = if_observed(prior.mean + (shift + factor * (posterior.members - shift)), members)
    mean = if_observed(prior.mean + shift, prior.mean)
    variance = if_observed(factor.square() * variance, forecast_variance)
    if model.is_bounded:
        updated = model.clip(updated.unflatten(-1, (-1, dim))).flatten(-2)
        mean, variance = moments(updated, log_weights.exp())

    report = {
        "mean": mean[..., :dim],
        "std": safe_sqrt(variance[..., :dim]),
        "spread": safe_sqrt(variance[..., :dim].mean(-1)),
        "log_likelihood": if_observed(
            log_likelihood + unseen.misfit.log_constant, torch.zeros_like(log_likelihood)
        ).unsqueeze(-1),
        "ess": if_observed(posterior.ess, effective_size(weights)).unsqueeze(-1),
        "inflation": inflation.reshape(-1, 1).expand(len(members), 1),
        "failed_members": failed.unsqueeze(-1),
        **_forecast_report(first, weights, dim),
        **(_innovation_report(unseen.misfit, weights) if with_innovations else {}),
    }
    if posterior.bandwidth is not None:
        report["bandwidth"] = posterior.bandwidth.unsqueeze(-1)
    if smoothing:
        report |= {"lagged_mean": mean[..., -dim:], "lagged_std": safe_sqrt(variance[..., -dim:])}

    checksum = (mean + variance).sum(-1) + report["log_likelihood"]
    was_healthy = state.failed_at < 0
    healthy = was_healthy & checksum.isfinite().squeeze(-1)

    def if_healthy(value: Tensor) -> Tensor:
        return torch.where(healthy.reshape(-1, *[1] * (value.ndim - 1)), value, torch.nan)

    return Outcome(
        ensemble=members_adjacent(if_healthy(updated[..., :dim])),
        past=members_adjacent(if_healthy(updated[..., dim:])) if smoothing else state.past,
        log_weights=log_weights,
        inflation=if_observed(learnt_inflation, state.inflation),
        newly_failed=was_healthy & ~healthy,
        strain=_strain(first),
        report={name: if_healthy(value) for name, value in report.items()},
    )


def _strain(prior: Prior) -> Tensor:
    """The largest trace of `cov(z)` in any gain of `prior`, `(batch,)`; 0 if not finite."""
    z, localisation = prior.predicted.detach(), prior.evidence.localisation
    variances = z.square().sum(-2) / (z.shape[-2] - 1)
    trace = variances.sum(-1)
    if localisation is not None:
        reach = max(group.observations.indices.shape[1] for group in localisation.groups)
        trace = trace.minimum(reach * variances.amax(-1))
    return trace.nan_to_num(0.0, 0.0)


def _innovation_report(misfit: Misfit, weights: Tensor) -> dict[str, Tensor]:
    """`y - h̄` and its predicted standard deviation, `(batch, 1, n)`; NaN where `y` is missing."""
    mean, variance = moments(misfit.residuals, weights)
    return {
        "innovation": torch.where(misfit.observed, mean, torch.nan),
        "innovation_std": torch.where(
            misfit.observed, (variance + misfit.variance).sqrt(), torch.nan
        ),
    }


def _inflation(filter: Filter, state: State, prior: Prior) -> tuple[Tensor | None, Tensor]:
    """What adaptation has learnt `(batch,)`, if any, and the inflation `(batch or 1, 1, 1)`."""
    if filter.inflation is not None:
        return None, filter.inflation.per_run(prior.evidence.time, prior.anomalies)
    learnt, inflation = adapt_inflation(state.inflation, prior, filter.most_inflation)
    return learnt, inflation.reshape(-1, 1, 1)


def _inflation_factor(
    inflation: Tensor, misfit: Misfit, evidence: Evidence, width: int, dim: int
) -> Tensor:
    """The inflation of each column: 1 for the past, and where no observation is in reach."""
    if evidence.localisation is not None:
        inflation = torch.where(evidence.localisation.informed(misfit.observed), inflation, 1.0)
    if width == dim:
        return inflation
    return torch.nn.functional.pad(inflation.expand(-1, 1, dim), (0, width - dim), value=1.0)


def _forecast_report(prior: Prior, weights: Tensor, dim: int) -> dict[str, Tensor]:
    variance = _variance(prior.anomalies, weights)[..., :dim]
    return {
        "forecast_mean": prior.mean[..., :dim],
        "forecast_std": safe_sqrt(variance),
        "forecast_spread": safe_sqrt(variance.mean(-1)),
    }


def _variance(anomalies: Tensor, weights: Tensor) -> Tensor:
    return (unbiased_weights(weights) * anomalies.square()).sum(-2, keepdim=True)
