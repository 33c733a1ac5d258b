"""From the cycles' reports, stacked, to the series that users get."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._loop.record import Record
from torch_engsf._maths.ensemble import moments, unbiased_weights
from torch_engsf._maths.linalg import full_precision, identity_like, safe_sqrt
from torch_engsf._maths.scores import EmpiricalMarginals, GaussianMarginals, root_mean_square


def summarise(
    report: Record, y: Tensor, most_neighbours: int | None, names: Collection[str]
) -> Record:
    """The series that follow from the stacked `report` of the cycles of `y` `(batch, T, n)`."""
    dim, record = report["forecast_mean"].shape[-1], dict(report)
    for prefix, columns in (
        ("", slice(dim)),
        ("forecast_", slice(dim)),
        ("lagged_", slice(-dim, None)),
    ):
        source = prefix.removeprefix("lagged_")
        mean, variance = (report[source + name][..., columns] for name in ("mean", "variance"))
        record[prefix + "mean"] = mean
        if prefix + "spread" in names:
            record[prefix + "spread"] = safe_sqrt(variance.mean(-1))
        if prefix + "std" in names:
            record[prefix + "std"] = safe_sqrt(variance)
    residuals, weights, missing = report["residuals"], report["forecast_weights"], y.isnan()
    if not ("innovation" in names or "innovation_std" in names):
        residuals, weights = residuals.detach(), weights.detach()
    mean, variance = (x.squeeze(-2) for x in moments(residuals, weights))
    std = (variance + report["noise"]).sqrt()
    record["innovation"] = mean.masked_fill(missing, torch.nan)
    record["innovation_std"] = std.masked_fill(missing, torch.nan)
    record["largest_miss"], component = (mean / std).detach().abs().max(-1)
    record["missed_component"] = component.to(mean.dtype)
    z = report["whitened"].detach()
    variances = z.square().sum(-2) / (z.shape[-2] - 1)
    trace = variances.sum(-1)
    if most_neighbours is not None:
        trace = trace.minimum(most_neighbours * variances.amax(-1))
    record["signal_to_noise"] = trace.nan_to_num(0.0, 0.0)
    return {"failed_members": torch.zeros_like(trace)} | record


def score(filter: Filter, record: Record, truth: Tensor) -> Record:
    """How far the estimates and members of `record` lie from `truth` `(batch, T, m)`."""
    crps, below = _marginals(filter, record).score(truth.detach())
    batch, _, members = record["log_weights"].shape
    ranks = (below.flatten(1) * (members + 1)).nan_to_num_().long().clamp_(0, members)
    counted = crps.flatten(1).isfinite().long()  # a run that has failed has no rank
    return {
        "rmse": root_mean_square(record["mean"] - truth),
        "forecast_rmse": root_mean_square(record["forecast_mean"] - truth),
        "crps": crps.mean(-1),
        "rank_histogram": ranks.new_zeros(batch, members + 1).scatter_add_(1, ranks, counted),
    }


def derive(filter: Filter, record: Record, names: Collection[str]) -> Record:
    """The series `names`, from what a back end has recorded for them."""
    if "quantiles" in names:
        record = record | {"quantiles": _marginals(filter, record).quantiles()}
    if "covariance" in names:
        record = record | {"covariance": _covariance(record)}
    return {name: values for name, values in record.items() if name in names}


def members_of(state: State) -> Record:
    """`state` as one entry of the series `ensemble`, `past` and `log_weights`."""
    past = state.past[..., : state.ensemble.shape[-1]]
    members = {"ensemble": state.ensemble, "past": past, "log_weights": state.log_weights}
    return {name: values.unsqueeze(1) for name, values in members.items()}


def unlagged(lagged: Tensor, tail: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Each time's estimate `(batch, T, m)`, from those given `lag` cycles later and a `tail`."""
    count, lag = lagged.shape[1], tail.shape[1]
    series = torch.cat([lagged, tail], dim=1)
    if lengths is None:
        return series[:, lag:]
    due = torch.arange(lag, count + lag, device="cpu")
    overdue = due - lengths.cpu().unsqueeze(1)
    index = torch.where(overdue < 0, due, count + overdue.clamp_max(lag - 1)).to(series.device)
    return series.take_along_dim(index.unsqueeze(-1), dim=1)


def smoothed_tail(state: State) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation `(batch, lag, m)` of the last `lag` times, oldest first."""
    dim = state.ensemble.shape[-1]
    recent = torch.cat([state.ensemble, state.past[..., :-dim]], dim=-1)
    mean, variance = moments(recent, state.log_weights.exp())
    mean, std = (x.reshape(len(x), -1, dim).flip(1) for x in (mean, safe_sqrt(variance)))
    return mean, std


def _covariance(record: Record) -> Tensor:
    """The members' correlations, with the sds that are reported: a mixture's are better."""
    members, weights = record["ensemble"], record["log_weights"].exp()
    mean, variance = moments(members, weights)
    scaled = (members - mean) * torch.where(variance > 0, variance, 1.0).rsqrt()
    with full_precision(members.device):
        correlation = (unbiased_weights(weights) * scaled).mT @ scaled
    std = record["std"].unsqueeze(-1)
    return std * torch.where(identity_like(correlation) > 0, 1.0, correlation) * std.mT


def _marginals(filter: Filter, record: Record) -> EmpiricalMarginals | GaussianMarginals:
    if filter.is_exact:
        return GaussianMarginals(record["mean"], record["std"])
    weights = record["log_weights"].exp() if filter.leaves_weights else None
    return EmpiricalMarginals(record["ensemble"], weights)
