"""The radii among which a filter may choose. Each has domains and neighbour lists of its own."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_engsf._maths.geometry import Array, Flat, by_known_axes

RATIO = 2 ** (1 / 3)  # of one rung to the next; scores hardly change over half of that
BLOCKS_PER_RADIUS = 5
_WIDEST = 3.0  # times the state's diameter, where the taper hardly falls any more
_FIRST_NEIGHBOURS = 4  # sensors within the first radius: too narrow is safer than too wide
_LOCAL_NEIGHBOURS = 32  # variables, whose distances show the dimensions that they fill
_MEASURED = 1000  # points, whose neighbours tell a typical distance


class Search(NamedTuple):
    """One cycle's move of a radius.

    Attributes:
        step: the most by which its logarithm changes.
        least: the lowest rung.
        most: the highest.
        axes: how many dimensions the variables fill.
    """

    step: float
    least: float
    most: float
    axes: int


class Ladder:
    """Radii from the distance between neighbouring variables to beyond the state's size.

    Args:
        coordinates: the variables', `(m, axes)`.
        space: in which they lie.
        block: the domains' width on all rungs; None lets them grow with the radius.

    Attributes:
        radii: `(rungs,)`.
        edges: `(rungs - 1,)`. A radius above `edges[k - 1]` and up to `edges[k]` is on rung `k`.
    """

    def __init__(self, coordinates: Array, space: Flat, block: float | None) -> None:
        self._space, self._block = space.isotropic(1.0), block
        places, own_space = _places(coordinates, self._space)
        typical = _typical_distances(places, own_space, _LOCAL_NEIGHBOURS)
        self._spacing = float(typical[1]) if len(typical) > 1 else 1.0  # for one place, any serves
        sides = np.ptp(places, axis=0)
        sides = np.where(own_space.period > 0, np.minimum(sides, own_space.period / 2), sides)
        diameter = float(own_space.distance(np.array([np.linalg.norm(sides)]))[0])
        self._axes = min(_dimensions(typical), places.shape[1])
        narrowest = max(self._spacing, block or 0.0) / RATIO
        rungs = math.log(max(_WIDEST * diameter / narrowest, RATIO), RATIO)
        self.radii: Array = narrowest * RATIO ** np.arange(math.ceil(rungs - 1e-6) + 1)
        self.edges: Array = self.radii[:-1] * math.sqrt(RATIO)

    def rungs(self, radius: Tensor) -> list[int]:
        """Those nearest to each `radius` `(batch,)`. This waits for the device."""
        if radius.is_meta:
            return [0] * len(radius)
        edges = torch.from_numpy(self.edges).to(radius.dtype)  # to round as the kernels do
        return torch.searchsorted(edges, radius.detach().cpu().contiguous()).tolist()

    def block(self, rung: int) -> float | None:
        """The width of a rung's domains: whole spacings, so that a grid's are all alike."""
        if self._block is not None:
            return self._block
        spacings = math.floor(self.radii[rung] / (BLOCKS_PER_RADIUS * self._spacing) + 0.5)
        return spacings * self._spacing if spacings > 1 else None

    def first_radius(self, sites: Array) -> float:
        """Where a search starts, for sensors at the coordinates `sites` `(n, axes)`."""
        near = _typical_distances(*_places(sites, self._space), _FIRST_NEIGHBOURS)[-1]
        near = near or _FIRST_NEIGHBOURS * self._spacing  # for sensors at one place
        return float(self.radii[np.searchsorted(self.edges, near)])

    def search(self, step: float) -> Search:
        """For a cycle with that `step`."""
        return Search(step, float(self.radii[0]), float(self.radii[-1]), self._axes)


def _places(coordinates: Array, space: Flat) -> tuple[Array, Flat]:
    """The distinct embedded points among those that know the commonest axes, and their space."""
    points = space.embed(coordinates)
    rows, axes = max(by_known_axes(points), key=lambda group: group[1].any() * len(group[0]))
    if not axes.any():
        return np.zeros((1, 1)), Flat(np.zeros(1))
    points, space = space.along(axes).wrap(points[rows][:, axes]), space.along(axes)
    points = points[np.lexsort(points.T)]
    return points[np.r_[True, np.diff(points, axis=0).any(axis=1)]], space


def _typical_distances(places: Array, space: Flat, most: int) -> Array:
    """Entry `k` is the median distance to the `k`-th nearest other place, up to `most` of them."""
    some = places[:: -(-len(places) // _MEASURED)]
    chords = space.tree(places).query(some, range(1, min(most + 1, len(places)) + 1))[0]
    return np.asarray(np.median(space.distance(chords), axis=0))


def _dimensions(typical: Array) -> int:
    """How many places at `typical` distances fill: 1 for a transect or a circle, in any axes."""
    if len(typical) < 8:
        return 1
    far = len(typical) - 1
    growth = max(typical[far] / typical[far // 4], 1.001)
    return max(round(math.log(far / (far // 4)) / math.log(growth)), 1)
