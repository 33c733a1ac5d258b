"""Gaspari-Cohn tapers as neighbour lists, whose size is linear in the number of points."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_engsf._maths.geometry import Array, Flat, has_position

Indices = NDArray[np.int64]

_SEARCHED_AT_ONCE = 2**14  # points, so that a search's temporaries stay small beside its result


def gaspari_cohn(distance: Array) -> Array:
    """Gaspari and Cohn's (1999) taper at `distance` half-widths: 1 at 0, and 0 from 2 on."""
    r = np.minimum(distance, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.square((2 - r) ** 2) * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1.0))
    return np.asarray(np.where(r <= 1, near, far))


class Neighbours(NamedTuple):
    """For each of `p` points the `indices` `(p, k)` in reach and their `taper`; 0 on padding."""

    indices: Tensor
    taper: Tensor


@dataclass(frozen=True)
class Reach:
    """Finds neighbours within twice `radius`, among points that `space` has embedded.

    A point without a position (NaN) is near everything.
    """

    radius: float
    space: Flat
    device: torch.device
    dtype: torch.dtype

    def __call__(self, points: Array, targets: Array) -> Neighbours:
        """The `targets` `(n, axes)` near each of `points` `(p, axes)`, then padding.

        They keep their order, since a triangular square root depends on it.
        """
        placed = np.flatnonzero(has_position(targets))
        tree = self.space.tree(targets[placed])
        return self._joined([self._near(part, tree, placed, len(targets)) for part in _cut(points)])

    def predecessors(self, points: Array, most: int) -> Neighbours:
        """For each of `points` `(n, axes)`, the `most` nearest among those before it."""
        is_placed = has_position(points)
        placed, everywhere = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)[:most]
        tree = self.space.tree(points[placed])
        workers = torch.get_num_threads() if len(points) > _SEARCHED_AT_ONCE else 1
        counts = tree.query_ball_point(
            tree.data, self._support, return_length=True, workers=workers
        )
        count = counts.max(initial=0)
        parts = []
        for own in _cut(np.arange(len(points))):
            # The candidates: those near everything, then the others, nearest first.
            indices = np.tile(np.r_[everywhere, np.zeros(max(count, most), int)], (len(own), 1))
            taper = np.zeros(indices.shape)
            taper[:, : len(everywhere)] = 1
            here, nearby = is_placed[own], slice(len(everywhere), len(everywhere) + count)
            if here.any():
                chord, found = tree.query(
                    self.space.wrap(points[own[here]]), range(1, count + 1), workers=workers
                )
                indices[here, nearby], taper[here, nearby] = placed[found], self._taper(chord)
            indices[~here], taper[~here] = np.arange(indices.shape[1]), 1
            is_earlier = (indices < own[:, None]) & (taper > 0)
            width = np.clip(is_earlier.sum(axis=1).max(), 1, most)
            kept = np.argsort(~is_earlier, axis=1, kind="stable")[:, :width]
            indices, taper = (np.take_along_axis(x * is_earlier, kept, 1) for x in (indices, taper))
            parts.append(self._on_host(indices, taper))
        return self._joined(parts)

    @property
    def _support(self) -> float:
        return self.space.chord(2 * self.radius * (1 - 1e-9))

    def _taper(self, chord: Array) -> Array:
        return gaspari_cohn(self.space.distance(chord) / self.radius)

    def _near(self, points: Array, tree: Any, placed: Indices, count: int) -> Neighbours:
        """The lists of some `points`, for `count` targets of which `tree` holds the `placed`."""
        is_here = has_position(points)
        here = np.flatnonzero(is_here)
        pairs = self.space.tree(points[here]).sparse_distance_matrix(
            tree, self._support, output_type="ndarray"
        )
        everywhere = np.delete(np.arange(count), placed) if len(placed) < count else placed[:0]
        cells = np.concatenate(  # of a dense table of points by targets
            [
                here[pairs["i"]] * count + placed[pairs["j"]],
                np.add.outer(here * count, everywhere).ravel(),
                np.add.outer(np.flatnonzero(~is_here) * count, np.arange(count)).ravel(),
            ]
        )
        tapers = np.pad(self._taper(pairs["v"]), (0, len(cells) - len(pairs)), constant_values=1)
        order = np.argsort(cells)
        rows, columns = np.divmod(cells[order], count)
        lengths = np.bincount(rows, minlength=len(points))
        is_filled = np.arange(max(1, lengths.max())) < lengths[:, None]
        indices, taper = np.zeros(is_filled.shape, np.int64), np.zeros(is_filled.shape)
        indices[is_filled], taper[is_filled] = columns, tapers[order]
        return self._on_host(indices, taper)

    def _on_host(self, indices: Indices, taper: Array) -> Neighbours:
        return Neighbours(torch.from_numpy(indices), torch.from_numpy(taper).to(self.dtype))

    def _joined(self, parts: list[Neighbours]) -> Neighbours:
        """The parts one below the other, padded to one width, on the device."""
        width = max(part.indices.shape[1] for part in parts)
        columns = []
        for pieces in zip(*parts, strict=True):
            joined = pieces[0].new_zeros(sum(map(len, pieces)), width)
            for rows, piece in zip(joined.split(_SEARCHED_AT_ONCE), pieces, strict=True):
                rows[:, : piece.shape[1]] = piece
            columns.append(joined.to(self.device, non_blocking=self.device.type == "cuda"))
        return Neighbours(*columns)


def _cut(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    for first in range(0, len(values), _SEARCHED_AT_ONCE):
        yield values[first : first + _SEARCHED_AT_ONCE]
