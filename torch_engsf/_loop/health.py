"""Warnings about results that cannot be trusted. They read a finished call, never a cycle."""

import inspect
import math
import warnings

import torch
from torch import Tensor

from torch_engsf._errors import (
    BlowUpWarning,
    CollapseWarning,
    FailedMembersWarning,
    FilterWarning,
    PrecisionWarning,
    UninformedWarning,
)
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._maths.gain import resolution_limit
from torch_engsf._maths.survivors import MOST_FAILED
from torch_engsf._models.covariance import is_dense
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._models.observation import Observation
from torch_engsf._models.stepping import time_tensor


def warn_of_failures(state: State, since: State, failed_members: Tensor) -> None:
    """Warn of runs that blew up after `since`, and of the others' `failed_members` `(batch, T)`."""
    warn_of_blow_ups(state, since)
    if failed_members.is_meta or not (failed_members > 0).any():
        return
    counts = failed_members.nan_to_num() * (state.failed_at < 0).unsqueeze(-1)
    if counts.any():
        _warn(
            f"{counts.sum():,.0f} members failed, at most {counts.max():.0f} of "
            f"{state.ensemble.shape[-2]} at once ({_seeds(state, counts.any(-1))}), and were "
            "redrawn from the others; history['failed_members'] counts them. The estimate leaves "
            "out the states in which the model or the observation fails. If those are possible, "
            "try a smaller dt, or bounds.",
            FailedMembersWarning,
        )


def warn_of_blow_ups(state: State, since: int | State) -> None:
    """Warn of the runs that failed in cycle `since` or later, or after the state `since`."""
    if isinstance(since, State):
        failed = state.failed_at != since.failed_at
    else:
        failed = state.failed_at >= since
    if not failed.is_meta and failed.any():
        seeds, cycles = state.seeds[failed].tolist(), state.failed_at[failed].tolist()
        cases = [f"seed {s} in cycle {c}" for s, c in zip(seeds, cycles, strict=True)]
        _warn(
            f"{len(cases)} of {len(failed)} runs blew up ({_some(cases)}): over {MOST_FAILED:.0%} "
            "of their members failed, or none could give the observation. They are NaN from there "
            "on, and marked in failed_at. Try a smaller dt, less inflation, more members, bounds "
            "or float64.",
            BlowUpWarning,
        )


def warn_of_errors(
    observation: Observation, filter: Filter, state: State, y: Tensor, ess: Tensor, strain: Tensor
) -> None:
    """Warn of the first reason, if any, why the runs that led to `state` may be wrong.

    `y` is `(batch, T, n)`, and `ess` and the cycles' `strain` are `(batch, ·)`.
    """
    if ess.is_meta:
        return
    with torch.no_grad():
        if problem := _lost_digits(observation, state, y, strain):
            _warn(problem, PrecisionWarning)
        elif problem := _lost_information(observation, filter, state):
            _warn(problem, UninformedWarning)
        else:
            warn_of_collapse(filter, state, ess)


def warn_of_collapse(filter: Filter, state: State, ess: Tensor) -> None:
    """Warn once if ensembles have no spread left, or had an `ess` `(batch, T)` near 1."""
    if filter.is_exact or ess.is_meta:
        return
    ensemble, members = state.ensemble.detach(), state.ensemble.shape[-2]
    width = ensemble.amax(-2) - ensemble.amin(-2)
    collapsed = (width <= 8 * torch.finfo(width.dtype).eps * ensemble.abs().amax(-2)).all(-1)
    low = ess < min(2.0, 1 + members / 20)
    # One cycle is enough to lose the estimate, but among few members it also happens by chance.
    lost = (ess < min(2.0, 1 + members / 500)).any(-1)
    if state.cycle == ess.shape[-1]:
        lost = lost | low[:, 0]
    if collapsed.any():
        problem = (
            f"The ensemble has collapsed to a point ({_seeds(state, collapsed)}), and no longer "
            "learns from observations. Try model noise, a wider prior, EnGSF with its kernel "
            "draws, or SIR with jitter."
        )
    elif (degenerate := low.float().mean(-1) > 0.2).any():
        problem = (
            f"The weights are degenerate ({_seeds(state, degenerate)}): in over a fifth of the "
            "cycles the effective sample size was below 2. Try more members, a larger "
            "bandwidth, or a filter without weights such as LocalEnGSF (filter=local_engsf)."
        )
    elif lost.any():
        run = int(lost.byte().argmax())
        cycle = state.cycle - ess.shape[-1] + int(ess[run].nan_to_num(math.inf).argmin())
        problem = (
            f"The weights collapsed onto one member ({_seeds(state, lost)}; the first in cycle "
            f"{cycle}), so the estimate there and for a while after is unreliable, and its sd too "
            "small. Try more members, a narrower prior, a Likelihood with heavy tails if that "
            "observation is an outlier, or a filter without weights such as LocalEnGSF."
        )
    else:
        return
    _warn(problem, CollapseWarning)


def _lost_digits(observation: Observation, state: State, y: Tensor, strain: Tensor) -> str | None:
    dtype, alive = state.ensemble.dtype, state.failed_at < 0
    name = str(dtype).removeprefix("torch.")
    wider = "" if dtype == torch.float64 else "float64, "
    if (diffuse := alive & (strain > resolution_limit(dtype)).any(-1)).any():
        return (
            f"A forecast was {strain[diffuse].nan_to_num().max().sqrt():.0e} times as wide as the "
            f"observation noise ({_seeds(state, diffuse)}), which {name} may not resolve. Use "
            f"{wider}a narrower prior or a larger observation noise."
        )
    if isinstance(observation, Likelihood):
        return None
    noise = observation.noise(time_tensor(state.time, y.device), y)
    noise = noise.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) if is_dense(noise) else noise
    y = y if observation.noise.function is None else y[:, -1:]
    redundancy = max(1.0, y.shape[-1] / state.ensemble.shape[-1])
    limit = noise.sqrt() * (0.1 / torch.finfo(dtype).eps / math.sqrt(redundancy))
    if (coarse := alive & (y.abs() > limit).flatten(1).any(-1)).any():
        return (
            f"The observations are more precise than {name} can hold at their size "
            f"({_seeds(state, coarse)}). Use {wider}a larger observation noise, or subtract a "
            "constant from the state and the data."
        )
    return None


def _lost_information(observation: Observation, filter: Filter, state: State) -> str | None:
    if not isinstance(observation, Likelihood) or (filter.uses_density and filter.uses_weights):
        return None
    time = time_tensor(state.time, state.ensemble.device)
    name = type(filter).__name__
    if not observation.has_moments(state.ensemble, time):
        return (
            f"{name} learns nothing from this Likelihood, whose distribution states no mean and "
            "variance. Give it those, or use EnGSF or SIR."
        )
    predicted = observation.predict(state.ensemble, time)
    mean, variance = (predicted.amax(-2) - predicted.amin(-2)).chunk(2, dim=-1)
    if filter.uses_density or not (unused := ((mean == 0) & (variance > 0)).any(0)).any():
        return None
    return (
        f"{name} learns nothing from the observation's components "
        f"{_some([str(i) for i in unused.nonzero().flatten().tolist()])}: only their variance "
        "depends on the state, and a linear update needs their mean to. Use EnGSF, SIR or "
        "LocalEnGSF."
    )


def _warn(message: str, category: type[FilterWarning]) -> None:
    """Warn from the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("torch_engsf._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _seeds(state: State, chosen: Tensor) -> str:
    return _some([f"seed {seed}" for seed in state.seeds[chosen].tolist()])


def _some(cases: list[str]) -> str:
    return ", ".join(cases[:4]) + (f" and {len(cases) - 4} more" if len(cases) > 4 else "")
