"""The time loop."""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_engsf._filters.state import State

Record = dict[str, Tensor]  # each (batch, entries, ...); records join along the second axis

_BLOCK = 64  # cycles whose small records are joined at once, so that they do not pile up


def scan(
    cycle: Callable[[State, int], tuple[State, Record]],
    state: State,
    count: int,
    checkpoint_every: int | None = None,
    summed: Collection[str] = (),
) -> tuple[State, Record]:
    """Run `cycle(state, index)` `count` times.

    Args:
        cycle: returns what is carried and what is reported.
        state: the first state.
        count: the number of cycles.
        checkpoint_every: keep one state in this many cycles, and recompute the rest in backward.
        summed: the names of records that are added up over time, not listed.
    """

    def join(records: Sequence[Record]) -> Record:
        joined = {name: torch.cat([r[name] for r in records], dim=1) for name in records[0]}
        return {n: v.sum(1, keepdim=True) if n in summed else v for n, v in joined.items()}

    def run_block(state: State, indices: range, *_: Tensor) -> tuple[State, Record]:
        records = []
        for index in indices:
            state, record = cycle(state, index)
            records.append(record)
        return state, join(records)

    blocks, size = [], checkpoint_every or _BLOCK
    for first in range(0, count, size):
        indices = range(first, min(first + size, count))
        if checkpoint_every and torch.is_grad_enabled():
            # Only a bare tensor tells it whose generator to rewind, for a network's dropout.
            state, block = checkpoint(run_block, state, indices, state.seeds, use_reentrant=False)
        else:
            state, block = run_block(state, indices)
        blocks.append(block)
    return state, join(blocks)
