"""The neighbour lists that the kernels are given."""

from itertools import product

from torch import Tensor

from torch_engsf._kernels.library import Spec, shared
from torch_engsf._kernels.observation import describe_localisation
from torch_engsf._loop.backends.base import Stretch
from torch_engsf._loop.locality import Locality


class Lists:
    """For a `stretch` that starts at the cycle `first`.

    They are built as runs come to need them: one that finds a new radius stops and waits.
    """

    def __init__(self, locality: Locality, first: int, stretch: Stretch) -> None:
        self._locality, self._stretch = locality, stretch
        self._built: dict[tuple[int, int], Spec] = {}  # by cycle and rung
        self._ladder: Spec | None = None
        if (ladder := locality.ladder) is not None:
            searches = map(locality.search, range(first, first + stretch.cycles))
            arrays = {"edges": ladder.edges, "steps": [s.step if s else 0.0 for s in searches]}
            self._ladder = ladder.search(0.0)._asdict()
            self._ladder |= {name: shared(stretch.y.new_tensor(x)) for name, x in arrays.items()}

    def describe(self, radius: Tensor | None, reached: Tensor) -> Spec:
        """For kernels/maths/locality.hpp, given each run's `radius` and next cycle."""
        locality, (steps, y, *_) = self._locality, self._stretch
        cycles = range(int(reached.min()), self._stretch.cycles) if locality.moves else [0]
        for cycle, rung in sorted({*product(cycles, locality.rungs(radius))} - self._built.keys()):
            lists = locality.of_rung(
                rung, steps.ends[cycle + 1], y[:, cycle] if locality.moves else y
            )
            described = describe_localisation(lists, with_sample=self._ladder is not None)
            self._built[cycle, rung] = described | {"cycle": cycle, "rung": rung}
        return {"moves": locality.moves, "ladder": self._ladder, "lists": [*self._built.values()]}
