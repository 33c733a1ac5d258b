"""Dynamics, observation and prior, held together."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_engsf._errors import InputError, UninformedWarning, warn
from torch_engsf._maths.device import to_numpy
from torch_engsf._maths.geometry import Array, Indices, Radius
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.neighbours import Reach
from torch_engsf._maths.partition import PREDECESSORS, Partition
from torch_engsf._maths.radii.ladder import Ladder
from torch_engsf._models.dynamics import Dynamics
from torch_engsf._models.gaussian import Gaussian, Members
from torch_engsf._models.observation import Observation
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import TensorLike, Value, as_tensor
from torch_engsf._models.values.containers import unlabelled

Module = TypeVar("Module", bound=nn.Module)

DEFAULT_MEMBERS = 100


class StateSpaceModel(nn.Module):
    """Everything a filter knows about a system.

    Args:
        dynamics: how the state moves, such as `Lorenz95`, `Linear`, `Map` or `ODE`.
        observation: what is measured.
        prior: the state's distribution at the start: a `Gaussian`, or your own members `(N, m)`
            or `(batch, N, m)`. `Kalman` takes their mean and covariance, and `simulate` one of
            them as the truth.
        positions: where the variables lie, for localisation. `Lorenz95` and a `GaussianField`
            know their own.
        bounds: `(lower, upper)`, each a number, `(m,)` or None. Members are clipped to them at
            the start, after every model step and after every analysis.
    """

    lower: Tensor | None
    upper: Tensor | None

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Observation,
        prior: Gaussian | TensorLike,
        *,
        positions: Positions | None = None,
        bounds: tuple[TensorLike | None, TensorLike | None] | None = None,
    ) -> None:
        super().__init__()
        positions = getattr(dynamics, "positions", None) if positions is None else positions
        positions = getattr(prior, "positions", None) if positions is None else positions
        for name, part, kind, remedy in (
            ("dynamics", dynamics, Dynamics, "wrap a function in Map or ODE"),
            ("observation", observation, Observation, "give an Observation"),
            ("positions", positions, Positions | None, "wrap coordinates in Positions"),
        ):
            if not isinstance(part, kind):
                raise InputError(f"{name} is a {type(part).__name__}; {remedy}.")
        self.dynamics, self.observation, self.prior = dynamics, observation, _as_prior(prior)
        self.positions = positions
        if positions is not None and (self.prior.mean.runs, self.prior.dim) == positions.shape:
            raise InputError(
                f"The prior's mean has the grid's shape {positions.shape}, which stands for "
                f"{self.prior.mean.runs} runs of {self.prior.dim} variables; flatten it."
            )
        self._partitions: dict[tuple[object, ...], Partition] = {}
        self._set_bounds(bounds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._partitions = {}  # those of another release may be laid out otherwise

    @property
    def default_members(self) -> int:
        """The ensemble's size unless one is asked for."""
        return self.prior.size if isinstance(self.prior, Members) else DEFAULT_MEMBERS

    @property
    def is_bounded(self) -> bool:
        """Whether the state has bounds."""
        return self.lower is not None

    def clip(self, x: Tensor) -> Tensor:
        """`x` `(..., m)` within the bounds."""
        if self.lower is None or self.upper is None:
            return x
        # An infinite value stays, so that a bound cannot hide a blow-up.
        return torch.where(x.isinf(), x, x.clamp(self.lower.to(x), self.upper.to(x)))

    def placed(self, like: Tensor) -> Positions:
        """The positions of states `like` `(..., m)`, which a radius cannot do without."""
        if self.positions is None:
            raise InputError(
                "A radius needs to know where the variables lie. Give StateSpaceModel(..., "
                "positions=Positions.ring(m), Positions.grid(shape) or Positions(coordinates)), "
                "or use radius=None."
            )
        self.positions.check_size(like.shape[-1])
        return self.positions

    def localisation(
        self,
        radius: Radius,
        block: float | None,
        like: Tensor,
        time: float = 0.0,
        *,
        y: Tensor | None = None,
        predecessors: int = PREDECESSORS,
        ladder: Ladder | None = None,
    ) -> Localisation:
        """The neighbour lists at `time`, on the device of `like`. Fixed sensors' are built once.

        It warns of observations that reach no variable, except those that are NaN throughout the
        readings `y` `(..., n)`, if given. Work that needs no likelihood needs no `predecessors`.
        Those of another radius are dropped, unless both are of one `ladder`.
        """
        positions = self.placed(like)
        sites = self.observation.locate(positions, time)
        key = (radius, block, like.device, like.dtype, positions, ladder)
        with torch.inference_mode(False):  # the lists may later serve a run with gradients
            if key not in self._partitions:
                reach = Reach(radius, positions.space, like.device, like.dtype)
                kept = {k: v for k, v in self._partitions.items() if ladder and k[2:] == key[2:]}
                self._partitions = kept | {key: Partition(positions.coordinates, reach, block)}
            localisation = self._partitions[key].localise(sites, predecessors)
        unreached = self._partitions[key].unreached()
        if len(unreached) and y is not None and not y.is_meta:
            is_idle = y[..., unreached].isnan().reshape(-1, len(unreached)).all(0)
            unreached = unreached[~to_numpy(is_idle)]
        if len(unreached):
            self._warn_of_unreached(unreached, sites, radius)
        return localisation

    def _warn_of_unreached(self, unreached: Indices, sites: Array, radius: Radius) -> None:
        assert self.positions is not None
        place = ", ".join(f"{value:g}" for value in sites[unreached[0]])
        which = (
            "At some times, observations"  # one wording for all times, so that it is shown once
            if self.observation.moves
            else f"{len(unreached)} of {len(sites)} observations, such as number {unreached[0]} at "
            f"({place}),"
        )
        rule = (
            "positions are (latitude, longitude) in degrees, and the radius is in km"
            if self.positions.is_on_earth
            else "their axes are in the order of the state's, and the radius in their unit"
        )
        warn(
            f"{which} reach no variable with a position under radius={radius}, and so correct "
            f"none. Check that {rule}, and that block is no wider than the radius.",
            UninformedWarning,
        )

    def _set_bounds(self, bounds: tuple[TensorLike | None, TensorLike | None] | None) -> None:
        lower = upper = None
        if bounds is not None:
            if not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise InputError("Give bounds as (lower, upper), with None for an open side.")
            bounds = (
                unlabelled(bounds[0], "The lower bound"),
                unlabelled(bounds[1], "The upper bound"),
            )
            lower = as_tensor(-torch.inf if bounds[0] is None else bounds[0], "The lower bound")
            upper = as_tensor(torch.inf if bounds[1] is None else bounds[1], "The upper bound")
            if not {lower.shape, upper.shape} <= {(), (self.prior.dim,)}:
                raise InputError(f"Give each bound as a number, ({self.prior.dim},) or None.")
            lower, upper = lower.clone(), upper.clone()
            if not (lower.cpu() <= upper.cpu()).all():
                raise InputError("A lower bound is NaN or above its upper; give (lower, upper).")
        self.register_buffer("lower", lower)
        self.register_buffer("upper", upper)


def _as_prior(prior: Gaussian | TensorLike) -> Gaussian:
    if isinstance(prior, Gaussian):
        return prior
    if (
        not isinstance(prior, list | tuple)
        and len(getattr(prior, "dims", getattr(prior, "shape", ()))) < 2
    ):
        raise InputError(
            f"prior is a {type(prior).__name__}; give a Gaussian, a GaussianField, or your own "
            "members (N, m)."
        )
    return Members(prior)


def values_per_run(module: nn.Module) -> list[Value]:
    """The values in a model or filter that are given for each run separately."""
    return [part for part in module.modules() if isinstance(part, Value) and part.runs is not None]


def select_runs(module: Module, runs: slice | Tensor) -> Module:
    """A model or filter for a part of the batch."""
    if not values_per_run(module):
        return module
    module = copy.deepcopy(module)
    for value in values_per_run(module):
        value.keep_runs(runs)
    return module
