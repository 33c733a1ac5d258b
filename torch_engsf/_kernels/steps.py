"""The model steps of many cycles, planned at once."""

import itertools
from dataclasses import dataclass

from torch_engsf._models.dynamics import Dynamics


@dataclass(frozen=True)
class Steps:
    """The steps of `T` cycles.

    Attributes:
        ends: `T + 1` times; cycle `k` leads from `ends[k]` to `ends[k + 1]`.
        counts: how many steps each cycle takes.
        lengths: how long each cycle's steps are.
        firsts: `T + 1` counts of the steps that the run has taken by each of `ends`.
    """

    ends: list[float]
    counts: tuple[int, ...]
    lengths: tuple[float, ...]
    firsts: list[int]

    @classmethod
    def plan(cls, dynamics: Dynamics, start: float, times: list[float], taken: int) -> "Steps":
        """From `start`, where `taken` steps lie behind, through `times`."""
        ends = [start, *times]
        counts, lengths = zip(*map(dynamics.plan, ends, times), strict=True)
        return cls(ends, counts, lengths, list(itertools.accumulate(counts, initial=taken)))

    def since(self, dynamics: Dynamics, starts: tuple[float, ...]) -> "Steps":
        """These steps, after those of the earlier cycles that began at `starts`."""
        if not starts:
            return self
        counts, lengths = zip(*map(dynamics.plan, starts, [*starts[1:], self.ends[0]]), strict=True)
        firsts = itertools.accumulate(counts[:-1], initial=self.firsts[0] - sum(counts))
        return Steps(
            [*starts, *self.ends],
            counts + self.counts,
            lengths + self.lengths,
            [*firsts, *self.firsts],
        )
