"""What a filter carries from one cycle to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import GetAttrKey, register_pytree_node

from torch_engsf._errors import InputError
from torch_engsf._maths.ensemble import (
    equal_log_weights,
    members_adjacent,
    moments,
    unbiased_weights,
    weighted_mean,
)
from torch_engsf._maths.linalg import full_precision, safe_sqrt
from torch_engsf._maths.random import split
from torch_engsf._models.gaussian import read_members
from torch_engsf._models.values import (
    TensorLike,
    as_tensor,
    loses_digits,
    read_time,
    whole_number,
)
from torch_engsf._models.values.containers import unlabelled

_MEMBERS_HASHED = 32
_LEVELS = 31.4  # told apart within one spread; no round number, which tidy members would tie on


@dataclass(frozen=True, eq=False)
class State:
    """A batch of ensembles at one time, with all that is needed to carry on from there.

    It is a pytree of its tensors, and `state[runs]` is the state of some of its runs.

    Attributes:
        ensemble: `(batch, N, m)`. NaN for a run that has failed.
        log_weights: `(batch, N)`, normalised.
        seeds: `(batch,)`.
        failed_at: `(batch,)`, the cycle (from 0) in which a run blew up, or -1.
        inflation: `(batch,)`, what adaptive inflation has learnt.
        past: `(batch, N, lag·m)`, a smoother's earlier ensembles, the latest first.
        time: when the ensemble holds.
        cycle: how many analyses have been made.
        steps: how many model steps have been taken.
        held: `(batch, N, ·)`, what a filter with a window keeps of earlier cycles, or None.
        held_times: when each of those cycles began, the earliest first.
        salt: `(batch,)`, what sets the draws apart from others of the same seed, or None.
        stopped: `(batch,)`, true for a run whose series has ended (`lengths=`), or None.
        clocks: `(batch, 2)`, each run's `time` and `steps` if they have had their own times.
        radius: `(batch,)`, what `radius="auto"` has found, or None.
        surprise: `(batch, m)`, under a radius the recent mean square of the innovations near each
            variable, in predicted variances. It is near 1 where all is well. Otherwise None.
    """

    ensemble: Tensor
    log_weights: Tensor
    seeds: Tensor
    failed_at: Tensor
    inflation: Tensor
    past: Tensor
    time: float
    cycle: int = 0
    steps: int = 0
    held: Tensor | None = None
    held_times: tuple[float, ...] = ()
    salt: Tensor | None = None
    stopped: Tensor | None = None
    clocks: Tensor | None = None
    radius: Tensor | None = None
    surprise: Tensor | None = None

    @classmethod
    def from_ensemble(cls, ensemble: TensorLike, *, time: float = 0.0, seed: int = 0) -> Self:
        """Start from your own equally weighted members, `(N, m)` or `(batch, N, m)`.

        The filter's draws depend on the members as well as on `seed`, so a state that is rebuilt
        in each cycle gets new ones. A member that holds NaN or infinity counts as failed.
        """
        members = read_members(ensemble, "The ensemble")
        members = members.reshape(-1, *members.shape[-2:])
        members = members.to(torch.promote_types(members.dtype, torch.float32))
        if not members.is_meta and (members.isfinite().all(-1).sum(-1) < 2).any():
            raise InputError("The ensemble holds NaN or infinity; give at least 2 finite members.")
        seeds = run_seeds(seed, len(members), members.device)
        state = cls._fresh(members, seeds, read_time(time, "time"))
        return replace(state, salt=_fingerprint(members.detach()))

    @classmethod
    def _fresh(cls, ensemble: Tensor, seeds: Tensor, time: float) -> Self:
        return cls(
            ensemble=members_adjacent(ensemble),
            log_weights=equal_log_weights(ensemble),
            seeds=seeds,
            failed_at=torch.full_like(seeds, -1),
            inflation=ensemble.new_ones(len(seeds)),
            past=ensemble.new_empty(*ensemble.shape[:2], 0),
            time=time,
        )

    @property
    def _key_seeds(self) -> Tensor:
        """What the filter's streams of random keys derive from, `(batch,)`."""
        return self.seeds if self.salt is None else self.seeds ^ self.salt

    @property
    def mean(self) -> Tensor:
        """The members' weighted mean, `(batch, m)`."""
        return weighted_mean(self.ensemble, self.log_weights.exp()).squeeze(-2)

    @property
    def std(self) -> Tensor:
        """The members' standard deviation, `(batch, m)`."""
        return safe_sqrt(moments(self.ensemble, self.log_weights.exp())[1]).squeeze(-2)

    @property
    def covariance(self) -> Tensor:
        """The members' covariance, `(batch, m, m)`."""
        anomalies = self.ensemble - self.mean.unsqueeze(-2)
        with full_precision(anomalies.device):
            return (unbiased_weights(self.log_weights.exp()) * anomalies).mT @ anomalies

    def with_ensemble(self, ensemble: TensorLike, time: float | None = None) -> Self:
        """This state with its members moved on by a model of your own, to `time` if given.

        A member that holds NaN or infinity counts as failed.
        """
        members = as_tensor(unlabelled(ensemble, "The ensemble", "member"), "The ensemble")
        if (1,) * (3 - members.ndim) + members.shape != self.ensemble.shape:
            raise InputError(
                f"The new ensemble has shape {tuple(members.shape)}; give "
                f"{tuple(self.ensemble.shape)}, with the members in the same order."
            )
        members = members.reshape(self.ensemble.shape)
        spread = members.detach().std(-2, keepdim=True)
        state = self._widened() if loses_digits(members, self.ensemble, spread) else self
        members = members_adjacent(members.to(state.ensemble))
        time = self.time if time is None else read_time(time, "time")
        return replace(state, ensemble=members, time=time, held=None, held_times=())

    def detach(self) -> Self:
        """This state cut from its gradient's history, to train a long series window by window."""
        return self._map(Tensor.detach)

    def __getitem__(self, runs: int | slice | TensorLike) -> Self:
        """A copy of some runs, which go on as they would in the batch. One keeps its axis."""
        chosen = torch.arange(len(self.seeds), device="cpu")[runs]  # type: ignore[index]
        return self._map(lambda values: _laid_out(values[chosen.reshape(-1)]))

    def _widened(self) -> Self:
        return self._map(lambda x: x.double() if x.is_floating_point() else x)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _with(self, changes: Mapping[str, Any]) -> Self:
        return type(self)(**{**vars(self), **changes})

    def _map(self, change: Callable[..., Tensor], *others: Self) -> Self:
        """`change` applied to each tensor, and to the same one of each of the `others`."""
        return self._with(
            {
                name: change(value, *(getattr(other, name) for other in others))
                for name, value in self._tensors().items()
            }
        )


def _flatten(state: State) -> tuple[list[Any], Any]:
    tensors = state._tensors()
    rest = tuple(item for item in vars(state).items() if item[0] not in tensors)
    return [(GetAttrKey(name), value) for name, value in tensors.items()], (tuple(tensors), rest)


register_pytree_node(
    State,
    lambda state: (list(state._tensors().values()), _flatten(state)[1]),
    lambda values, context: State(**dict(zip(context[0], values, strict=True)), **dict(context[1])),
    flatten_with_keys_fn=_flatten,
)


def _laid_out(values: Tensor) -> Tensor:
    """With the strides that a cycle leaves: others would round differently, and compile again."""
    return members_adjacent(values) if values.ndim > 2 else values


def run_seeds(seed: int, batch: int, device: torch.device) -> Tensor:
    """`seed + b` for each run `b`."""
    if whole_number(seed, "seed", least=0) >= 2**62:
        raise InputError(f"seed is {seed}; give one below 2**62.")
    return int(seed) + torch.arange(batch, device=device)


def _fingerprint(members: Tensor) -> Tensor:
    """A hash `(batch,)` of the members, blind to units, variables' order and rounding."""
    members = torch.where(members.isfinite().all(-1, keepdim=True), members, torch.nan)
    offsets = members - members.nanmedian(-2, keepdim=True).values
    distances = (offsets - offsets.nanmean(-2, keepdim=True)).abs()
    scaled = (distances / distances.nanmean(-2, keepdim=True))[:, :_MEMBERS_HASHED].nansum(-1)
    place = torch.arange(scaled.shape[1], device=members.device)
    return split((scaled * _LEVELS).round().long() * _MEMBERS_HASHED + place, 1)[0].sum(-1)
