"""What a run carries from one segment of cycles to the next.

No field of `State` is named here. A tensor's first axis is the runs', and they share all else.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import members_adjacent


class States(NamedTuple):
    """The filter's state and, if it is simulated, the truth's."""

    filter: State
    truth: State | None

    @classmethod
    def join(cls, parts: Sequence["States"]) -> "States":
        """The states of a whole batch from those of its parts."""
        if len(parts) == 1:
            return parts[0]
        truths = [part.truth for part in parts if part.truth is not None]
        return cls(_joined([part.filter for part in parts]), _joined(truths) if truths else None)

    def select(self, runs: slice) -> "States":
        """A copy of a part of the batch."""
        return self._map(lambda tensor: _laid_out(tensor[runs]))

    def to(self, device: torch.device) -> "States":
        """The same on `device`."""
        if self.filter.ensemble.device == device:
            return self
        return self._map(lambda tensor: tensor.to(device))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "States":
        def changed(state: State) -> State:
            new: dict[str, Any] = {name: change(v) for name, v in _tensors(state).items()}
            return replace(state, **new)

        return States(changed(self.filter), None if self.truth is None else changed(self.truth))


def _tensors(state: State) -> dict[str, Tensor]:
    values = {field.name: getattr(state, field.name) for field in fields(state)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _joined(states: Sequence[State]) -> State:
    whole: dict[str, Any] = {
        name: torch.cat([getattr(state, name) for state in states]) for name in _tensors(states[0])
    }
    return replace(states[0], **whole)


def _laid_out(tensor: Tensor) -> Tensor:
    """With the strides that a cycle leaves: others would round differently, and compile again."""
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    return members_adjacent(tensor) if tensor.ndim > 2 else tensor
