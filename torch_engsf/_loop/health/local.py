"""Warnings about localisation: a filter that has none, and a patch that it has lost."""

import numpy as np
import torch

from torch_engsf._errors import FilterWarning, warn
from torch_engsf._filters.adaptive.surprise import MEMORY
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._loop.health.diagnoses import name_seeds, name_some
from torch_engsf._maths.device import to_numpy
from torch_engsf._models.state_space import StateSpaceModel

LOST = 6.0  # of `State.surprise`; the largest misses reach it in 8 cycles
WIDELY_LOST = 2.5  # is enough where half of the state is above it
_LARGE = 50  # variables


class NoRadiusWarning(FilterWarning):
    """A filter that could localise runs on a large state without a radius."""


class LostPatchWarning(FilterWarning):
    """The observations of some region have kept missing the forecast."""


def warn_of_no_radius(model: StateSpaceModel, filter: Filter, state: State) -> None:
    """Once for a run, before its first analysis."""
    members, dim = state.ensemble.shape[-2:]
    is_global = filter.finds_radius and filter.radius is None
    if is_global and state.cycle == 0 and dim > max(members, _LARGE):
        where = "" if model.positions is not None else " and the model's positions="
        warn(
            f"{type(filter).__name__} has no radius, so chance correlations among {members} "
            f'members will mislead it about {dim:,} variables. Give radius="auto" '
            f"(filter.radius=auto){where}, and it finds its own.",
            NoRadiusWarning,
        )


@torch.no_grad()
def lost_patch(model: StateSpaceModel, filter: Filter, state: State) -> str | None:
    """Where the first run that has lost a part of its state has lost it."""
    if filter.radius is None or state.surprise is None or model.positions is None:
        return None
    is_wide = state.surprise.median(-1, keepdim=True).values > WIDELY_LOST
    is_lost = (state.surprise > torch.where(is_wide, WIDELY_LOST, LOST)) & (
        state.failed_at < 0
    ).unsqueeze(-1)
    if not (runs := is_lost.any(-1)).any():
        return None
    run = int(runs.byte().argmax())
    variables, worst = np.flatnonzero(to_numpy(is_lost[run])), int(state.surprise[run].argmax())
    spans = np.split(variables, np.flatnonzero(np.diff(variables) > 1) + 1)
    named = [f"{x[0]} to {x[-1]}" if len(x) > 1 else f"{x[0]}" for x in spans]
    place = ", ".join(f"{value:g}" for value in model.positions.coordinates[worst])
    remedies = ['inflation="adaptive"'] * (filter.inflation is not None)
    remedies += ["more members"] if filter.radius == "auto" else ["a smaller radius, more members"]
    return (
        f"A patch of the state is lost by cycle {state.cycle} ({name_seeds(state, runs)}). In the "
        f"first, it is variables {name_some(named)}, and worst at position ({place}), where over "
        f"the last {MEMORY} cycles or so the observations miss by "
        f"{state.surprise[run, worst].sqrt():.1f} predicted sds or more. Estimates and sds are "
        "unreliable there; state.surprise maps it. Check those sensors and their noise, or try "
        f"{', '.join(remedies)} or more model noise."
    )
