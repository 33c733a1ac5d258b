"""Update each domain of the state from the observations near it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._maths.geometry import Array
from torch_engsf._maths.neighbours import Neighbours, Reach

CHUNK_ELEMENTS = 2**24  # numbers gathered at once on a CPU: 64 MB in float32
CHUNK_DOMAINS = 2**15  # attention has a head for each domain, and a CUDA grid is 65,535 wide


def chunk_elements(device: torch.device) -> int:
    """How many numbers to gather at once. A GPU wants few, large pieces: 1/64 of it in float32."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return CHUNK_ELEMENTS
    return max(CHUNK_ELEMENTS, torch.cuda.get_device_properties(device).total_memory // 256)


class Domains(NamedTuple):
    """`D` groups of `variables` `(D, v)` that share an analysis, and the observations they see."""

    variables: Tensor
    observations: Neighbours


# (anomalies (..., N, v), predicted (..., N, k), innovation (..., 1, k), *shared) -> (..., rows, v)
LocalUpdate = Callable[..., Tensor]


@dataclass(frozen=True)
class Localisation:
    """Who sees whom, for one set of positions and one radius.

    Attributes:
        groups: the domains with a position, then one for the variables without, if any.
        slots: `(m,)`, where each variable stands among the groups' flattened `variables`.
        predecessors: each observation's nearest earlier observations.
        serial: what each observation reaches, built only if a serial filter asks.
        chunk_elements: how many numbers are gathered at once.
    """

    groups: tuple[Domains, ...]
    slots: Tensor
    predecessors: Neighbours
    serial: "SerialReach"
    chunk_elements: int

    def map(
        self,
        update: LocalUpdate,
        anomalies: Tensor,
        predicted: Tensor,
        innovation: Tensor,
        *shared: Tensor,
    ) -> Tensor:
        """Run `update` on every domain, a chunk of domains at a time.

        Args:
            update: gets its arguments with a domain axis after the batch's.
            anomalies: `(batch, N, copies·m)`; each copy of the state is localised alike.
            predicted: `(batch, N, n)`, which `update` gets scaled by √taper.
            innovation: `(batch, 1, n)`, scaled likewise.
            shared: `(batch, rows, n)` each, gathered but not scaled.

        Returns:
            `(batch, rows, copies·m)`.
        """
        batch, members, width = anomalies.shape
        copies = width // len(self.slots)
        stacked = anomalies.mT.unflatten(1, (copies, -1)).transpose(1, 2)  # (batch, m, copies, N)
        pieces = []
        for variables, (indices, taper) in self.chunks(batch, members, copies):
            scale = taper.sqrt().unsqueeze(-2)
            updated = update(
                stacked[:, variables].flatten(2, 3).mT,
                gather(predicted, indices) * scale,
                gather(innovation, indices) * scale,
                *(gather(values, indices) for values in shared),
            )
            pieces.append(updated.mT.unflatten(2, (-1, copies)).flatten(1, 2))
        return torch.cat(pieces, dim=1)[:, self.slots].transpose(1, 2).flatten(1, 2).mT

    def chunks(self, batch: int, members: int, copies: int = 1) -> list[Domains]:
        """The domains, in pieces small enough to gather at once."""
        chunks = []
        for variables, (indices, taper) in self.groups:
            columns = indices.shape[1] + copies * variables.shape[1]
            if taper.is_cuda and taper.dtype == torch.float64:  # attention stores its N×N weights
                columns += members
            size = min(max(1, self.chunk_elements // (batch * members * columns)), CHUNK_DOMAINS)
            for first in range(0, len(variables), size):
                rows = slice(first, first + size)
                chunks.append(Domains(variables[rows], Neighbours(indices[rows], taper[rows])))
        return chunks

    def is_one_chunk(self, batch: int, members: int) -> bool:
        """Whether each group is small enough to be gathered whole."""
        return len(self.chunks(batch, members)) == len(self.groups)

    def informed(self, observed: Tensor) -> Tensor:
        """Which variables `(batch, 1, m)` have any of `observed` `(batch, 1, n)` in reach."""
        seen = [
            (observed[:, 0, indices] & (taper > 0)).any(-1).repeat_interleave(variables.shape[1], 1)
            for variables, (indices, taper) in self.groups
        ]
        return torch.cat(seen, dim=1)[:, None, self.slots]


def gather(values: Tensor, indices: Tensor) -> Tensor:
    """The columns `indices` `(D, k)` of `(batch, rows, n)`, as `(batch, D, rows, k)`."""
    return values.mT[:, indices].mT


@dataclass(frozen=True)
class SerialReach:
    """What each observation updates when observations are taken one at a time."""

    reach: Reach
    state: Array
    observations: Array

    @cached_property
    def neighbours(self) -> tuple[Neighbours, Neighbours]:
        """The variables, and the observations, near each observation."""
        return (
            self.reach(self.observations, self.state),
            self.reach(self.observations, self.observations),
        )
