"""Gaspari-Cohn tapers as neighbour lists, whose size is linear in the number of points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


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


def has_position(points: Array) -> NDArray[np.bool_]:
    """`(p,)` for `(p, axes)`."""
    return np.asarray(~np.isnan(points).any(axis=1))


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
