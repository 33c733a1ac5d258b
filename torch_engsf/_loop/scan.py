"""The time loop."""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_engsf._filters.state import State

Record = dict[str, Tensor]  # each (batch, entries, ...); records join along the second axis

_BLOCK = 64  # cycles whose small records are joined at once, so that they do not pile up


class Digest:
    """What becomes of the cycles' records. This one keeps them all."""

    every = _BLOCK  # how many cycles' records `condense` takes at once
    summed: Collection[str] = ()  # the records that are added up over time, not listed

    def condense(self, record: Record, cycles: range) -> Record:
        """What is kept of the joined `record` of `cycles`."""
        return record


def scan(
    cycle: Callable[[State, int], tuple[State, Record]],
    state: State,
    count: int,
    digest: Digest,
    checkpoint_every: int | None = None,
) -> tuple[State, Record]:
    """Run `cycle(state, index)` `count` times.

    Args:
        cycle: returns what is carried and what is reported.
        state: the first state.
        count: the number of cycles.
        digest: reduces the reports as they come.
        checkpoint_every: keep one state in this many cycles, and recompute the rest in backward.
    """

    def run_block(state: State, block: range, *_: Tensor) -> tuple[State, Record]:
        kept = []
        for cycles in _pieces(block, digest.every):
            reports = []
            for index in cycles:
                state, report = cycle(state, index)
                reports.append(report)
            kept.append(digest.condense(join(reports), cycles))
        return state, join(kept, digest.summed)

    records = []
    for block in _pieces(range(count), checkpoint_every or _BLOCK):
        if checkpoint_every and torch.is_grad_enabled():
            # Only a bare tensor tells it whose generator to rewind, for a network's dropout.
            state, record = checkpoint(run_block, state, block, state.seeds, use_reentrant=False)
        else:
            state, record = run_block(state, block)
        records.append(record)
    return state, join(records, digest.summed)


def _pieces(cycles: range, size: int) -> list[range]:
    return [cycles[first : first + size] for first in range(0, len(cycles), size)]


def join(records: Sequence[Record], summed: Collection[str] = ()) -> Record:
    """Successive `records` as one, with those named in `summed` added up."""
    if len(records) == 1:
        return records[0]
    joined = {name: torch.cat([r[name] for r in records], dim=1) for name in records[0]}
    return {name: v.sum(1, keepdim=True) if name in summed else v for name, v in joined.items()}
