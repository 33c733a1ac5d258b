"""Distances: in flat space, whose axes may wrap, and on the Earth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

EARTH_RADIUS = 6371.0  # the mean, in km


def has_position(points: Array) -> NDArray[np.bool_]:
    """`(p,)` for `(p, axes)`."""
    return np.asarray(~np.isnan(points).any(axis=1))


@dataclass(frozen=True, eq=False)
class Flat:
    """Euclidean space. An axis whose `period` is 0 does not wrap."""

    period: Array

    def embed(self, coordinates: Array) -> Array:
        """Points `(p, axes)` between which straight lines order the distances."""
        return coordinates

    def project(self, points: Array) -> Array:
        """The nearest points of the space to means of embedded points."""
        return points

    def chord(self, distance: float) -> float:
        """The straight line between embedded points that are `distance` apart."""
        return distance

    def distance(self, chord: Array) -> Array:
        """The inverse of `chord`."""
        return chord

    def wrap(self, points: Array) -> Array:
        """Embedded points within one period."""
        period = np.where(self.period > 0, self.period, 1.0)
        # Twice, because a tiny negative number wraps to the period itself.
        return np.where(self.period > 0, points % period % period, points)

    def tree(self, points: Array) -> Any:
        """A k-d tree of embedded points."""
        from scipy.spatial import KDTree  # a third of a second that global filters can skip

        return KDTree(self.wrap(points), boxsize=self.period)


class Sphere(Flat):
    """The Earth's surface, embedded in three dimensions, which have no date line and no poles."""

    def __init__(self) -> None:
        super().__init__(np.zeros(3))

    def embed(self, coordinates: Array) -> Array:
        latitude, longitude = np.radians(coordinates.T)
        across = np.where(np.abs(coordinates[:, 0]) == 90, 0.0, np.cos(latitude))
        directions = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
        return np.asarray(EARTH_RADIUS * np.stack(directions, axis=1))

    def project(self, points: Array) -> Array:
        length = np.linalg.norm(points, axis=1, keepdims=True)
        return np.asarray(points * EARTH_RADIUS / np.where(length > 0, length, 1.0))

    def chord(self, distance: float) -> float:
        half_angle = distance / (2 * EARTH_RADIUS)
        return 2 * EARTH_RADIUS * float(np.sin(half_angle) if half_angle < np.pi / 2 else 2.0)

    def distance(self, chord: Array) -> Array:
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1)))
