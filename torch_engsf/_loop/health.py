"""Warnings about runs that blew up, collapsed or lost their weights."""

import warnings

import torch
from torch import Tensor

from torch_engsf._errors import BlowUpWarning, CollapseWarning
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State


def warn_of_blow_ups(state: State, since: int | State) -> None:
    """Warn of the runs that failed in cycle `since` or later, or after the state `since`."""
    if isinstance(since, State):
        failed = state.failed_at != since.failed_at
    else:
        failed = state.failed_at >= since
    if not failed.is_meta and failed.any():
        seeds, cycles = state.seeds[failed].tolist(), state.failed_at[failed].tolist()
        cases = [f"seed {s} in cycle {c}" for s, c in zip(seeds, cycles, strict=True)]
        warnings.warn(
            f"{len(cases)} of {len(failed)} runs blew up ({_some(cases)}). They are NaN from "
            "there on, and marked in failed_at. Try a smaller dt, less inflation, more members "
            "or float64.",
            BlowUpWarning,
            stacklevel=3,
        )


def warn_of_collapse(filter: Filter, state: State, ess: Tensor) -> None:
    """Warn once if ensembles have no spread left, or often had an `ess` `(batch, T)` near 1."""
    if filter.is_exact or ess.is_meta:
        return
    ensemble = state.ensemble.detach()
    width = ensemble.amax(-2) - ensemble.amin(-2)
    collapsed = (width <= 8 * torch.finfo(width.dtype).eps * ensemble.abs().amax(-2)).all(-1)
    degenerate = (ess < min(2.0, 1 + ensemble.shape[-2] / 20)).float().mean(-1) > 0.2
    if collapsed.any():
        problem = (
            f"The ensemble has collapsed to a point ({_seeds(state, collapsed)}), and no longer "
            "learns from observations. Try model noise, a wider prior, EnGSF with its kernel "
            "draws, or SIR with jitter."
        )
    elif degenerate.any():
        problem = (
            f"The weights are degenerate ({_seeds(state, degenerate)}): in over a fifth of the "
            "cycles the effective sample size was below 2. Try more members, a larger "
            "bandwidth, or a filter without weights such as LocalEnGSF (filter=local_engsf)."
        )
    else:
        return
    warnings.warn(problem, CollapseWarning, stacklevel=3)


def _seeds(state: State, chosen: Tensor) -> str:
    return _some([f"seed {seed}" for seed in state.seeds[chosen].tolist()])


def _some(cases: list[str]) -> str:
    return ", ".join(cases[:4]) + (f" and {len(cases) - 4} more" if len(cases) > 4 else "")
