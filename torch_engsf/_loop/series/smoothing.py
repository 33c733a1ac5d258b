"""Smooth a whole series by one pass backward (Rauch, Tung and Striebel 1965).

A filter with a lag of 1 leaves members of each state jointly with the state before. Given the
later one, the earlier is independent of all observations still to come. So the regression of
the earlier on the later carries back whatever those observations teach.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._loop.scan import Record
from torch_engsf._loop.series.segment import by_run
from torch_engsf._maths.ensemble import unbiased_weights, weighted_mean
from torch_engsf._maths.factors import compressed, regress
from torch_engsf._maths.linalg import full_precision, safe_sqrt
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.neighbours import Reach
from torch_engsf._maths.partition import Partition
from torch_engsf._models.state_space import StateSpaceModel

NEEDED = ("ensemble", "past", "log_weights")  # of a run with a lag of 1

_LOCAL_RIDGE = 0.1  # of each variance, times the neighbours for each member


class _Estimate(NamedTuple):
    """A `mean` `(batch, 1, m)`, and a `factor` `F` `(batch, rows, m)` of the covariance `FᵀF`."""

    mean: Tensor
    factor: Tensor

    @classmethod
    def of(cls, members: Tensor, log_weights: Tensor) -> "_Estimate":
        wide = torch.float32 if members.is_mps else torch.float64
        members, weights = members.to(wide), log_weights.to(wide).softmax(-1)
        mean = weighted_mean(members, weights)
        return cls(mean, safe_sqrt(unbiased_weights(weights)) * (members - mean))


def smooth_series(
    model: StateSpaceModel,
    filter: Filter,
    history: Mapping[str, Tensor],
    lengths: Tensor | None = None,
) -> Record:
    """`smoothed_mean` and `smoothed_std` `(batch, T, m)`, from the `NEEDED` series of `history`.

    A run's series ends after its `lengths` `(batch,)`, or where it failed.
    """
    like = history["ensemble"]
    healthy = like.isfinite().all(-1).all(-1)
    live = healthy
    if lengths is not None:
        live = live & (torch.arange(like.shape[1]) < lengths.cpu().unsqueeze(1)).to(like.device)
    # Slices from one `unbind` share one gradient; indexing would make a whole one for each.
    ensembles, pasts, log_weights = (history[name].unbind(1) for name in NEEDED)
    localisation, rounding = _neighbours(model, filter, like), torch.finfo(like.dtype).eps ** 0.75

    def estimate(members: Tensor, weights: Tensor, cycle: int) -> _Estimate:
        return _Estimate.of(*(by_run(healthy[:, cycle], x, 0.0) for x in (members, weights)))

    smoothed = estimate(ensembles[-1], log_weights[-1], -1)
    means, variances = [smoothed.mean], [_variance(smoothed.factor)]
    with full_precision(like.device):
        for cycle in range(len(ensembles) - 1, 0, -1):
            goes_on = live[:, cycle]
            earlier = estimate(
                by_run(goes_on, pasts[cycle], ensembles[cycle - 1]),
                by_run(goes_on, log_weights[cycle], log_weights[cycle - 1]),
                cycle - 1,
            )
            later = estimate(ensembles[cycle], log_weights[cycle], cycle)
            later = later._replace(factor=by_run(goes_on, later.factor, 0.0))
            smoothed = _step_back(earlier, later, smoothed, rounding, localisation)
            means.append(smoothed.mean)
            variances.append(_variance(smoothed.factor))
    mean, variance = (
        torch.cat(series[::-1], dim=1).to(like.dtype) for series in (means, variances)
    )
    return {
        name: torch.where(healthy.unsqueeze(-1), values, torch.nan)
        for name, values in (
            ("smoothed_mean", model.clip(mean)),
            ("smoothed_std", safe_sqrt(variance)),
        )
    }


def _step_back(
    earlier: _Estimate,
    later: _Estimate,
    smoothed: _Estimate,
    rounding: float,
    localisation: Localisation | None,
) -> _Estimate:
    """The smoothed `earlier`, given that its partner `later` was smoothed to `smoothed`."""
    members, dim = later.factor.shape[-2:]
    cases = torch.cat([smoothed.mean - later.mean, later.factor, smoothed.factor], dim=-2)
    spread = safe_sqrt(_variance(later.factor))
    # Differences that the members' dtype cannot resolve must explain nothing.
    unit = rounding * (later.mean.abs() + spread).detach()
    unit = unit if localisation is None else unit + spread
    weight = torch.where(spread > 0, 1 / torch.where(spread > 0, unit, 1.0), 0.0)
    if localisation is None:
        carried = regress(weight * later.factor, earlier.factor, weight * cases)
    else:
        carried = localisation.map(
            _regress_locally, earlier.factor, weight * later.factor, weight * cases
        )
    shift, explained, remaining = carried.split([1, members, smoothed.factor.shape[-2]], dim=-2)
    residuals = earlier.factor - explained
    if localisation is None and dim < members:
        return _Estimate(earlier.mean + shift, compressed(torch.cat([residuals, remaining], -2)))
    # There is no room for more rows, so the two independent parts are added as samples.
    factor = remaining.roll(1, dims=-2) + residuals
    variance = (_variance(earlier.factor) - _variance(explained)).relu() + _variance(remaining)
    sampled = _variance(factor)
    scale = safe_sqrt(variance / torch.where(sampled > 0, sampled, 1.0))
    return _Estimate(earlier.mean + shift, scale * factor)


def _regress_locally(targets: Tensor, predictors: Tensor, cases: Tensor) -> Tensor:
    """With as many neighbours as members, a plain regression would fit the sample's noise."""
    neighbours = predictors.square().sum((-2, -1), keepdim=True)
    scale = (_LOCAL_RIDGE * neighbours.clamp_min(1.0) / predictors.shape[-2]).rsqrt()
    return regress(scale * predictors, targets, scale * cases)


def _neighbours(model: StateSpaceModel, filter: Filter, like: Tensor) -> Localisation | None:
    """Each domain's variables, and those within the filter's radius of them."""
    if filter.radius is None or model.positions is None:
        return None
    reach = Reach(filter.radius, model.positions.space, like.device, like.dtype)
    coordinates = model.positions.coordinates
    return Partition(coordinates, reach, filter.block).localise(coordinates, predecessors=0)


def _variance(factor: Tensor) -> Tensor:
    return factor.square().sum(-2, keepdim=True)
