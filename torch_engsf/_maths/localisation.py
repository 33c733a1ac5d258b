"""Gaspari-Cohn localisation as neighbour lists, whose size is linear in the state's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

CHUNK_ELEMENTS = 2**24  # numbers gathered at once: 64 MB in float32
CHUNK_DOMAINS = 2**15  # attention has a head for each domain, and a CUDA grid is 65,535 wide
PREDECESSORS = 7  # earlier observations on which the localised likelihood conditions each one


def gaspari_cohn(distance: Array) -> Array:
    """Gaspari and Cohn's (1999) taper at `distance` half-widths: 1 at 0, and 0 from 2 on."""
    r = np.minimum(distance, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1.0))
    return np.asarray(np.where(r <= 1, near, far))


class Neighbours(NamedTuple):
    """For each of `p` points the `indices` `(p, k)` in reach and their `taper`; 0 on padding."""

    indices: Tensor
    taper: Tensor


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
    """

    groups: tuple[Domains, ...]
    slots: Tensor
    predecessors: Neighbours
    serial: "SerialReach"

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
            size = min(max(1, CHUNK_ELEMENTS // (batch * members * columns)), CHUNK_DOMAINS)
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
class Reach:
    """Finds neighbours within twice `radius`; an axis whose `period` is 0 does not wrap."""

    radius: float
    period: Array
    device: torch.device
    dtype: torch.dtype

    def __call__(self, points: Array, targets: Array) -> Neighbours:
        """The `targets` `(n, axes)` near each of `points` `(p, axes)`; NaN is near everything."""
        indices, taper = self.search(points, targets)
        # A triangular square root depends on the targets' order, so all domains must share one.
        order = np.argsort(indices, axis=1)
        return self.to_tensors(
            np.take_along_axis(indices, order, 1), np.take_along_axis(taper, order, 1)
        )

    def search(self, points: Array, targets: Array) -> tuple[NDArray[np.int64], Array]:
        """Indices and tapers `(p, k)`, nearest first."""
        from scipy.spatial import KDTree  # a third of a second that global filters can skip

        everywhere = np.flatnonzero(~has_position(targets))
        indices = np.tile(everywhere, (len(points), 1))
        taper = np.ones(indices.shape)
        placed = np.flatnonzero(has_position(targets))
        if len(placed) == 0 or not has_position(points).all():
            return np.tile(np.arange(len(targets)), (len(points), 1)), self._dense(points, targets)
        tree = KDTree(self._wrapped(targets[placed]), boxsize=self.period)
        points, support = self._wrapped(points), 2 * self.radius * (1 - 1e-9)
        most = max(1, tree.query_ball_point(points, support, return_length=True).max())
        distance, nearest = tree.query(points, k=list(range(1, most + 1)))
        return (
            np.hstack([placed[nearest], indices]),
            np.hstack([gaspari_cohn(distance / self.radius), taper]),
        )

    def to_tensors(self, indices: NDArray[np.int64], taper: Array) -> Neighbours:
        """Move a search's result to the device."""
        return Neighbours(
            torch.as_tensor(indices, device=self.device),
            torch.as_tensor(taper, dtype=self.dtype, device=self.device),
        )

    def _dense(self, points: Array, targets: Array) -> Array:
        taper = np.ones((len(points), len(targets)))
        placed = np.flatnonzero(has_position(points))
        if len(placed) and has_position(targets).any():
            indices, values = self.search(points[placed], targets)
            taper[placed] = 0
            taper[placed[:, None], indices] = values
        return taper

    def _wrapped(self, points: Array) -> Array:
        period = np.where(self.period > 0, self.period, 1.0)
        # Twice, because a tiny negative number wraps to the period itself.
        return np.where(self.period > 0, points % period % period, points)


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


def has_position(points: Array) -> NDArray[np.bool_]:
    """`(p,)` for `(p, axes)`."""
    return np.asarray(~np.isnan(points).any(axis=1))


def localise(state: Array, observations: Array, reach: Reach, block: float | None) -> Localisation:
    """Group the variables at `state` `(m, axes)` into domains that see `observations` `(n, axes)`.

    A domain is a cell `block` wide, or else the variables at one position.
    """
    placed = has_position(state)
    groups = []
    if placed.any():
        variables, centres = _cells(state[placed], block)
        groups.append((np.flatnonzero(placed)[variables], centres))
    if not placed.all():
        groups.append((np.flatnonzero(~placed)[None], state[~placed][:1]))
    order = np.concatenate([variables.ravel() for variables, _ in groups])
    return Localisation(
        groups=tuple(
            Domains(torch.as_tensor(variables, device=reach.device), reach(centres, observations))
            for variables, centres in groups
        ),
        slots=torch.as_tensor(np.unique(order, return_index=True)[1], device=reach.device),
        predecessors=_predecessors(observations, reach),
        serial=SerialReach(reach, state, observations),
    )


def _cells(points: Array, block: float | None) -> tuple[NDArray[np.int64], Array]:
    """Each cell's points `(D, v)`, padded by repeating its last, and its centre `(D, axes)`."""
    labels = points if block is None else np.floor((points - points.min(0)) / block + 1e-9)
    _, cell, sizes = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    order, starts = np.argsort(cell.ravel(), kind="stable"), np.cumsum(sizes) - sizes
    within = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    centres = np.add.reduceat(points[order], starts) / sizes[:, None]
    return order[starts[:, None] + within], centres


def _predecessors(observations: Array, reach: Reach) -> Neighbours:
    indices, taper = reach.search(observations, observations)
    taper = np.where(indices < np.arange(len(indices))[:, None], taper, 0.0)
    most = np.clip((taper > 0).sum(axis=1).max(), 1, PREDECESSORS)
    nearest = np.argsort(-taper, axis=1, kind="stable")[:, :most]
    return reach.to_tensors(
        np.take_along_axis(indices, nearest, 1), np.take_along_axis(taper, nearest, 1)
    )
