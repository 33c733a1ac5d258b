"""The analysis itself."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.state import State
from torch_engsf._grids.grid import Grid
from torch_engsf._loop.health.gross_errors import GrossErrorWarning
from torch_engsf._loop.steps import analyse, settled_radius
from torch_engsf._maths.geometry import Radius
from torch_engsf._maths.neighbours import Reach
from torch_engsf._models.dynamics import Linear
from torch_engsf._models.gaussian import Gaussian
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._offline.carry import Carried
from torch_engsf._offline.members import Ensemble
from torch_engsf._offline.request import Request
from torch_engsf._offline.selection import USED, Selection

_FEW_VARIABLES = 20_000  # up to which each can have an analysis of its own
_MOST_LISTED = 2**26  # pairs of a domain and a reading: at most 1 GB
_AT_ONCE = 2**16  # variables


class Outcome(NamedTuple):
    """The `members` `(N, m)` after the analysis, and `before` it, once they were inflated.

    `moved` `(m,)` is false for the variables that only rounding has touched.
    """

    members: Tensor
    before: Tensor
    moved: Tensor
    carried: Carried


def update(request: Request, ensemble: Ensemble, selection: Selection, carried: Carried) -> Outcome:
    """Inflate, and condition on the readings that are to be used. It may change `ensemble`."""
    members, config, filter = ensemble.members, request.config, request.filter
    moved = torch.zeros(members.shape[1], dtype=torch.bool)
    bounds = _bounds(config["bounds"], ensemble.grid)
    if not (is_used := selection.status == USED).any():
        return Outcome(members, members, moved, carried._replace(members=len(members)))
    frame = selection.readings.frame[is_used]
    observation = selection.placed.observation(is_used, frame["sd"] ** 2, config["outliers"])
    still = Gaussian(members.new_zeros(members.shape[1]), 0.0)
    model = StateSpaceModel(
        Linear(1.0), observation, still, positions=ensemble.grid.positions, bounds=bounds
    ).to(request.device)
    y = torch.tensor(frame["value"].to_numpy()).to(request.device, members.dtype)
    if (radius := filter.radius) == "auto":
        radius = settled_radius(model, filter, _state_of(members, request), y)
        filter.radius = radius = float(f"{radius:.3g}")  # as the report gives it
    if request.chooses_block and radius is not None and len(moved) > _FEW_VARIABLES:
        filter.block = _block(model, radius)
    if (inflation := config["prior_inflation"]) != 1:
        like = members.new_empty(0, len(moved), device=y.device)
        moved = _in_reach(model, radius, filter.block, like, y)
        for part, is_near in zip(members.split(_AT_ONCE, 1), moved.split(_AT_ONCE), strict=True):
            part += (inflation - 1) * is_near * (part - part.mean(0))
    state = carried.restored(_state_of(members, request))
    with warnings.catch_warnings():  # the report warns of these, and can name the station
        warnings.simplefilter("ignore", GrossErrorWarning)
        state, _ = analyse(model, filter.to(request.device), state, y)
    if state.failed_at.item() >= 0:
        raise InputError(
            "The analysis blew up, so nothing was written. Check the readings and their sds, or "
            "try dtype=float64."
        )
    after = state.ensemble[0].cpu()
    rounding = 8 * torch.finfo(members.dtype).eps
    for old, new, own in zip(
        members.split(_AT_ONCE, 1), after.split(_AT_ONCE, 1), moved.split(_AT_ONCE), strict=True
    ):
        own |= (new - old).abs().amax(0) > rounding * old.abs().amax(0)
    return Outcome(after, members, moved, Carried.of(state))


def _state_of(members: Tensor, request: Request) -> State:
    # A few variables are enough to set the draws apart, and hashing all takes several copies.
    some = members[:, :: -(-members.shape[1] // _AT_ONCE)]
    state = State.from_ensemble(some.to(request.device), seed=request.config["seed"])
    return replace(state, ensemble=members.to(request.device).unsqueeze(0))


def _block(model: StateSpaceModel, radius: Radius) -> float:
    """A quarter of the radius, or up to all of it if the domains' lists would be too long."""
    assert model.positions is not None
    reach = Reach(radius, model.positions.space, torch.device("cpu"), torch.float32)
    cells = reach.space.embed(model.positions.coordinates)
    sites = reach.space.embed(model.observation.locate(model.positions, 0.0))
    width = reach(cells[:: len(cells) // 499 + 1], sites).indices.shape[1]
    for block in (reach.radius / 4, reach.radius / 2):
        labels = np.floor(np.nan_to_num(cells) / block) @ 1000.0 ** np.arange(cells.shape[1])
        if len(np.unique(labels)) * width <= _MOST_LISTED:
            return block
    return reach.radius


def _in_reach(
    model: StateSpaceModel, radius: Radius | None, block: float | None, like: Tensor, y: Tensor
) -> Tensor:
    """`(m,)`. Elsewhere nothing takes an inflation back, and the spread would grow for ever."""
    if radius is None:
        return torch.ones(like.shape[-1], dtype=torch.bool)
    localisation = model.localisation(radius, block, like)
    return localisation.informed(y.isfinite().reshape(1, 1, -1)).flatten().cpu()


def _bounds(given: Any, grid: Grid) -> tuple[Any, Any] | None:
    if given is None:
        return None
    by_field = given if isinstance(given, Mapping) else dict.fromkeys(grid._fields, given)
    try:
        if not set(by_field) <= set(grid._fields):
            raise ValueError
        pairs = np.array([by_field.get(name, (None, None)) for name in grid._fields], float)
        lower, upper = np.where(
            np.isnan(pairs), [-np.inf, np.inf], pairs.reshape(len(grid._fields), 2)
        ).T
    except (TypeError, ValueError):
        raise InputError(
            f"bounds is {given}; give [LOWER,UPPER] with null for an open side, or such a pair "
            f"for some of {list(grid._fields)}."
        ) from None
    sizes = [field.size for field in grid._fields.values()]
    return lower.repeat(sizes), upper.repeat(sizes)
