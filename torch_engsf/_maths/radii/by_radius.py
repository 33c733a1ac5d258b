"""The localisation of a batch whose runs have different radii."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_engsf._maths.localisation import Localisation, LocalUpdate


@dataclass(frozen=True)
class ByRadius:
    """Runs of one radius are worked on together, so each gets what it would get alone.

    Attributes:
        parts: each radius's lists, and the numbers of its runs.
        order: `(batch,)`, where each run stands among those of the parts.
    """

    parts: tuple[tuple[Localisation, Tensor], ...]
    order: Tensor

    @classmethod
    def of(
        cls, lists: Mapping[int, Localisation], rungs: Sequence[int]
    ) -> "Localisation | ByRadius":
        """For runs on these `rungs`, which are the keys of `lists`."""
        first, *others = lists.values()
        if not others:
            return first
        runs = [np.flatnonzero(np.equal(rungs, rung)) for rung in lists]
        *numbers, order = (
            torch.as_tensor(x, device=first.slots.device)
            for x in (*runs, np.argsort(np.concatenate(runs)))
        )
        return cls(tuple(zip(lists.values(), numbers, strict=True)), order)

    def each(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """`work(lists, *tensors)` on each part of `tensors` `(batch or 1, ...)`, as one batch."""
        pieces = [
            work(lists, *(x if len(x) == 1 else x[runs] for x in tensors))
            for lists, runs in self.parts
        ]
        return torch.cat(pieces)[self.order]

    @property
    def most_neighbours(self) -> int:
        """The most observations that a domain sees."""
        return max(lists.most_neighbours for lists, _ in self.parts)

    def map(self, update: LocalUpdate, *arguments: Tensor, **per_run: Tensor) -> Tensor:
        """As `Localisation.map`."""

        def of_part(lists: Localisation, *tensors: Tensor) -> Tensor:
            named = dict(zip(per_run, tensors[len(arguments) :], strict=True))
            return lists.map(update, *tensors[: len(arguments)], **named).mT

        return self.each(of_part, *arguments, *per_run.values()).mT  # members stay adjacent

    def inflatable(self, observed: Tensor, members: int) -> Tensor:
        """As `Localisation.inflatable`."""
        observed = observed.expand(len(self.order), -1, -1)
        return self.each(lambda lists, own: lists.inflatable(own, members), observed)
