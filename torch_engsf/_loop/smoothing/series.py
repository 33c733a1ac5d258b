"""The backward pass over a stored series."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_engsf._filters.base import Filter
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._kernels.choice import is_traced, missing
from torch_engsf._kernels.library import call, shared
from torch_engsf._loop.locality import ladder_of
from torch_engsf._loop.smoothing.estimate import Estimate, is_constant
from torch_engsf._loop.smoothing.paths import Paths
from torch_engsf._loop.smoothing.steps import Link, PlainStep, RidgeStep
from torch_engsf._maths.geometry import Radius
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.neighbours import Reach
from torch_engsf._maths.partition import Partition
from torch_engsf._maths.radii.by_radius import ByRadius
from torch_engsf._models.state_space import StateSpaceModel

NEEDED = ("ensemble", "past", "log_weights")  # of a run with a lag of 1
OF_INFLATION = ("inflation", "log_likelihood")  # a stored run may lack their first cycles, or all

_AMPLE = 4  # members for each variable, as Kalman has, with which the regression needs no ridge


def smooth_series(
    model: StateSpaceModel,
    filter: Filter,
    history: Mapping[str, Tensor],
    lengths: Tensor | None = None,
    paths: tuple[int, Tensor] | None = None,
    kernels: bool = True,
) -> dict[str, Tensor]:
    """`smoothed_mean` and `smoothed_std` `(batch, T, m)`, from `NEEDED` and `OF_INFLATION`.

    Args:
        model: the run's model.
        filter: its filter.
        history: its series, with the `radius` if the filter finds its own.
        lengths: `(batch,)`. A run's series ends there, or where it failed.
        paths: for `smoothed_ensemble` `(batch, T, N, m)` too, how many paths an exact filter is to
            draw, and the runs' seeds `(batch,)`. Other filters give one for each member.
        kernels: whether to take them, where they can serve.
    """
    like = history["ensemble"]
    _, count, members, dim = like.shape
    healthy = like.isfinite().all(-1).all(-1)[..., None, None]
    live = healthy
    if lengths is not None:
        within = torch.arange(count, device="cpu") < lengths.cpu().unsqueeze(1)
        live = live & within.to(like.device)[..., None, None]
    local = _neighbours(model, filter, history, live)
    is_plain = local is None and members >= _AMPLE * dim
    tilt = members**-0.5 if model.is_bounded or _scales_each_variable(filter) else 0.0
    past, log_weights = history["past"], history["log_weights"]
    stored = _Stored(like, past, log_weights, healthy, live, _dampings(history, live))
    if kernels and is_plain and paths is None and stored.suits_kernels():
        series = _on_kernels(stored, filter, tilt)
    else:
        series = _in_torch(stored, filter, tilt if is_plain else None, local, paths)
    series = series.to(like.dtype).where(healthy, torch.nan)
    result = {"smoothed_mean": model.clip(series[:, :, 0]), "smoothed_std": series[:, :, 1]}
    return result if paths is None else result | {"smoothed_ensemble": model.clip(series[:, :, 2:])}


class _Stored(NamedTuple):
    """The `NEEDED` series. The others are `(batch, T, 1, 1)`; a `live` cycle leads back."""

    ensemble: Tensor
    past: Tensor
    log_weights: Tensor
    healthy: Tensor
    live: Tensor
    dampings: Tensor

    def suits_kernels(self) -> bool:
        wants_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in self)
        return self.ensemble.is_cpu and not (wants_gradient or is_traced() or missing())


def _in_torch(
    stored: _Stored,
    filter: Filter,
    tilt: float | None,
    local: Localisation | ByRadius | None,
    paths: tuple[int, Tensor] | None,
) -> Tensor:
    """Each time's `_summary`, `(batch, T, ·, m)`: by `PlainStep` given its `tilt`, else a ridge."""
    like, (_, count, members, _) = stored.ensemble, stored.ensemble.shape
    # Slices from one `unbind` share one gradient; indexing would make a whole one for each.
    ensembles, pasts, log_weights, healthy, live, dampings = (x.unbind(1) for x in stored)
    places = torch.arange(members, device=like.device)

    def estimate(values: Tensor, weights: Tensor, cycle: int) -> Estimate:
        is_sound = healthy[cycle]
        return Estimate.of(values.where(is_sound, 0.0), weights.where(is_sound[:, 0], 0.0))

    with full_precision(like.device):
        smoothed = estimate(ensembles[-1], log_weights[-1], -1)
        drawn = None if paths is None else Paths(filter, smoothed, count, *paths)
        rows = [_summary(smoothed, drawn)]
        for cycle in range(count - 1, 0, -1):
            goes_on = live[cycle]
            earlier = estimate(
                pasts[cycle].where(goes_on, ensembles[cycle - 1]),
                log_weights[cycle].where(goes_on[:, 0], log_weights[cycle - 1]),
                cycle - 1,
            )
            later = estimate(ensembles[cycle], log_weights[cycle], cycle)
            later = later._replace(factor=later.factor.where(goes_on, 0.0))
            link = Link(earlier, later, dampings[cycle].to(later.mean), like.dtype)
            step: PlainStep | RidgeStep
            if tilt is None:
                step = RidgeStep(link, smoothed, local, (places + cycle * goes_on[:, 0]) % members)
            else:
                step = PlainStep(link, smoothed, tilt)
            smoothed = step.smoothed
            if drawn is not None:
                drawn.step_back(step, earlier, goes_on, cycle - 1)
            row = _summary(smoothed, drawn)
            if not filter.is_exact:  # to a constant, inflation is no noise: all its times are one
                row = rows[-1].where(goes_on & is_constant(earlier, later, like.dtype), row)
            rows.append(row)
    return torch.stack(rows[::-1], dim=1)


def _on_kernels(stored: _Stored, filter: Filter, tilt: float) -> Tensor:
    """The same by `PlainStep`, without paths: kernels/exact/backward.cpp."""
    like = stored.ensemble
    summaries = like.new_empty(2, *like.shape[:2], like.shape[-1])
    arrays = {"ensemble": like.mT, "past": stored.past.mT, "log_weights": stored.log_weights}
    arrays |= {"dampings": stored.dampings.double(), "ends": stored.live.sum(1)}
    arrays |= {"mean": summaries[0], "std": summaries[1]}
    spec = {name: shared(values) for name, values in arrays.items()}
    call("smooth_stored", spec | {"tilt": tilt, "keeps_constants": not filter.is_exact}, like.dtype)
    return summaries.movedim(0, 2)


def _summary(smoothed: Estimate, paths: Paths | None) -> Tensor:
    """The mean, the standard deviation and any paths, as rows `(batch, ·, m)`."""
    rows = [smoothed.mean, smoothed.std]
    if paths is not None:
        rows.append(smoothed.mean + (paths.factor.shape[-2] - 1) ** 0.5 * paths.factor)
    return torch.cat(rows, dim=-2)


def _dampings(history: Mapping[str, Tensor], live: Tensor) -> Tensor:
    """1 over each cycle's inflation, `(batch, T, 1, 1)`. One that observed nothing had none."""
    if not all(name in history for name in OF_INFLATION):
        return torch.ones_like(live, dtype=history["ensemble"].dtype)
    inflation, log_likelihood = (history[name] for name in OF_INFLATION)
    applied = inflation.where(log_likelihood != 0, 1.0)
    applied = pad(applied, (live.shape[1] - applied.shape[1], 0), value=1.0)[..., None, None]
    return 1 / applied.where(live, 1.0).clamp_min(1.0)


def _scales_each_variable(filter: Filter) -> bool:
    return filter.inflation is None or (isinstance(filter, LocalEnGSF) and filter.bandwidth is None)


def _neighbours(
    model: StateSpaceModel, filter: Filter, history: Mapping[str, Tensor], live: Tensor
) -> Localisation | ByRadius | None:
    """Each domain's variables, and those within the filter's radius of them."""
    if filter.radius is None or model.positions is None:
        return None
    like, space, coordinates = (
        history["ensemble"],
        model.positions.space,
        model.positions.coordinates,
    )

    def lists(radius: Radius, block: float | None) -> Localisation:
        partition = Partition(coordinates, Reach(radius, space, like.device, like.dtype), block)
        return partition.localise(coordinates, predecessors=0)

    if filter.radius != "auto":
        return lists(filter.radius, filter.block)
    ladder = ladder_of(model, filter, like)
    assert ladder is not None
    used = history["radius"].where(live[..., 0, 0], torch.nan).nanmedian(-1).values
    rungs = ladder.rungs(used.nan_to_num())
    return ByRadius.of(
        {k: lists(float(ladder.radii[k]), ladder.block(k)) for k in set(rungs)}, rungs
    )
