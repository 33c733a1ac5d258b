"""Cut the state into domains, and find the observations near each."""

import numpy as np
import torch

from torch_engsf._maths.geometry import Array, Flags, by_known_axes
from torch_engsf._maths.localisation import Domains, Localisation, SerialReach, chunk_elements
from torch_engsf._maths.neighbours import Indices, Neighbours, Reach

PREDECESSORS = 7  # earlier observations on which the localised likelihood conditions each one
_REMEMBERED = 20_000_000  # list entries kept for places that sensors may come back to: 240 MB

_Key = tuple[bytes, int]


class Partition:
    """The domains of a state, which stay as they are when sensors move.

    Args:
        state: the variables' coordinates `(m, axes)`.
        reach: how far observations reach.
        block: a domain is a cell this wide, or if None, the variables at one position. Along
            an axis with a radius of its own, a cell is the same share of that radius.
    """

    def __init__(self, state: Array, reach: Reach, block: float | None) -> None:
        self._state, self._reach = reach.space.embed(state), reach
        groups = []
        for own, axes in by_known_axes(self._state):
            variables, centres = np.arange(len(own))[None], self._state[own[:1]]
            if axes.any():
                variables, known = _cells(self._state[own][:, axes], block)
                centres = centres.repeat(len(known), axis=0)
                centres[:, axes] = reach.space.along(axes).project(known)
            groups.append((own[variables], centres))
        order = np.concatenate([variables.ravel() for variables, _ in groups])
        slots = np.unique(order, return_index=True)[1]
        sizes = np.concatenate([np.full(len(v), v.shape[1]) for v, _ in groups])
        domains = np.repeat(np.arange(len(sizes)), sizes)[slots]
        self._places = tuple(torch.as_tensor(x, device=reach.device) for x in (slots, domains))
        self._groups = [(torch.as_tensor(v, device=reach.device), c) for v, c in groups]
        self._known: dict[_Key, tuple[tuple[Domains, ...], Neighbours, Flags]] = {}
        self._last: tuple[_Key, Localisation] | None = None
        self._entries = 0

    def localise(self, observations: Array, predecessors: int = PREDECESSORS) -> Localisation:
        """The neighbour lists for observations at the coordinates `(n, axes)`.

        Work that needs no likelihood can ask for no `predecessors`, and spare their search.
        """
        key = (observations.tobytes(), predecessors)
        if self._last is None or self._last[0] != key:
            sites = self._reach.space.embed(observations)
            if key not in self._known:
                self._search(key, sites, predecessors)
            groups, earlier, _ = self._known[key]
            serial = SerialReach(self._reach, self._state, sites)
            size, (slots, domains) = chunk_elements(self._reach.device), self._places
            self._last = key, Localisation(groups, slots, domains, earlier, serial, size)
        return self._last[1]

    def unreached(self) -> Indices:
        """Those of the latest observations that reach no variable with a position."""
        assert self._last is not None
        return np.flatnonzero(~self._known[self._last[0]][2])

    def _search(self, key: _Key, sites: Array, predecessors: int) -> None:
        if self._entries > _REMEMBERED:
            self._known, self._entries, self._last = {}, 0, None
        groups, reached = [], []
        for own, centres in self._groups:
            lists, is_reached = self._reach.search(centres, sites)
            groups.append(Domains(own, lists))
            reached.append(is_reached)
        if len(reached) > 1 and np.isnan(centres).all():  # parameters, which see everything
            reached.pop()
        earlier = self._reach.predecessors(sites if predecessors else sites[:1], predecessors or 1)
        self._known[key] = tuple(groups), earlier, np.logical_or.reduce(reached)
        # A floor, since the objects around a tiny list outweigh it.
        self._entries += max(2**12, sum(group.observations.indices.numel() for group in groups))


def _cells(points: Array, block: float | None) -> tuple[Indices, Array]:
    """Each domain's points `(D, v)`, padded by repeating its last, and its centre `(D, axes)`."""
    labels = points if block is None else np.floor((points - points.min(0)) / block + 1e-9)
    order = np.lexsort(labels.T[::-1])
    starts = np.flatnonzero(np.r_[True, np.diff(labels[order], axis=0).any(axis=1)])
    sizes = np.diff(starts, append=len(points))
    centres = np.add.reduceat(points[order], starts) / sizes[:, None]
    # A crowded cell, as at a pole, becomes several domains, or all would be padded to its size.
    width = min(sizes.max(), 2 * len(points) // len(sizes))
    pieces = -(-sizes // width)
    cell = np.repeat(np.arange(len(sizes)), pieces)
    offsets = width * (np.arange(len(cell)) - (np.cumsum(pieces) - pieces)[cell])
    within = np.minimum(offsets[:, None] + np.arange(width), sizes[cell, None] - 1)
    return order[starts[cell, None] + within], centres[cell]
