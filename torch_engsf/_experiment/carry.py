"""What a run carries from one segment to the next, as tensors or as plain arrays."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import members_adjacent

Arrays: TypeAlias = dict[str, NDArray[Any]]  # the first axis, if there is one, is the runs'


class Carry(NamedTuple):
    """The filter's state and, if it is simulated, the truth's."""

    filter: State
    truth: State | None

    @classmethod
    def from_arrays(cls, arrays: Arrays, runs: slice) -> "Carry":
        """The inverse of `to_arrays`, for a part of the batch, on the CPU."""

        def restore(owner: str) -> State:
            stored = {field.name: arrays[f"{owner}.{field.name}"] for field in fields(State)}
            values: dict[str, Any] = {
                name: _tensor(value[runs]) if value.ndim else value.item()
                for name, value in stored.items()
            }
            for name in ("ensemble", "past"):  # rounding depends on the layout in memory
                values[name] = members_adjacent(values[name])
            return State(**values)

        return cls(restore("filter"), restore("truth") if "truth.time" in arrays else None)

    def to_arrays(self) -> Arrays:
        """Every field, named like `filter.ensemble`."""
        return {
            f"{owner}.{name}": np.asarray(value.cpu() if isinstance(value, Tensor) else value)
            for owner, state in self._asdict().items()
            if state is not None
            for name, value in vars(state).items()
        }

    def to(self, device: torch.device) -> "Carry":
        """The same on `device`."""

        def move(state: State) -> State:
            moved: dict[str, Any] = {
                name: value.to(device)
                for name, value in vars(state).items()
                if isinstance(value, Tensor)
            }
            return replace(state, **moved)

        return Carry(move(self.filter), None if self.truth is None else move(self.truth))


def _tensor(array: NDArray[Any]) -> Tensor:
    # NumPy gives an empty array other strides than torch does, which would mean compiling again.
    return torch.from_numpy(array).clone(memory_format=torch.contiguous_format)


def join_runs(parts: Sequence[Arrays]) -> Arrays:
    """The arrays of a whole batch from those of its parts."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: np.concatenate([part[name] for part in parts]) if value.ndim else value
        for name, value in parts[0].items()
    }
