"""A cycle that is captured once on a GPU, and from then on replayed.

Only `capture_on_cuda` needs a GPU. The tests run the rest with a trace in its place.
"""

import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._loop.backends.base import Job
from torch_engsf._loop.cycle import Inputs, Outcome, cycle
from torch_engsf._models.functions import users_functions

Flat = Callable[..., Sequence[Tensor]]  # of tensors

_EAGER_FIRST = 2  # cycles of a kind; one that comes no more often is not worth capturing
_MOST_GRAPHS = 8  # each keeps a cycle's working memory
_NO_CLOCK = {"time": 0.0, "cycle": 0, "steps": 0, "held_times": ()}


def capture_on_cuda(function: Flat, *example: Tensor) -> Flat:
    """`function` as a CUDA graph, for tensors like `example`."""
    inputs = [x.clone() for x in example]
    with torch.cuda.device(inputs[0].device):
        side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # a capture that fails does not leave its stream by itself
            function(*inputs)  # libraries set themselves up once for each stream
            with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                outputs = function(*inputs)
        torch.cuda.current_stream().wait_stream(side)

    def replay(*given: Tensor) -> list[Tensor]:
        torch._foreach_copy_(inputs, given)
        graph.replay()
        return [x.clone() for x in outputs]  # the next replay writes over them

    return replay


CAPTURES: dict[str, Callable[..., Flat]] = {"cuda": capture_on_cuda}


def can_replay(job: Job, device: torch.device) -> bool:
    """Whether a cycle of `job` does nothing but compute on `device`, the same way each time."""
    held = itertools.chain(*((*m.parameters(), *m.buffers()) for m in (job.model, job.filter)))
    return (
        device.type in CAPTURES
        and not (job.compiler.enabled or job.locality.varies)
        and type(job.filter).__module__.startswith("torch_engsf.")
        and not users_functions(job.model, job.filter)
        and all(x.device == device for x in held)
    )


class Replayed:
    """`cycle`, with a graph for each kind of input. It is eager where a gradient is wanted."""

    def __init__(self) -> None:
        self._graphs: dict[Hashable, tuple[Flat, list[Any], TreeSpec]] = {}
        self._seen = Counter[Hashable]()
        self._is_off = False

    def __call__(self, filter: Filter, state: State, inputs: Inputs) -> Outcome:
        if self._is_off:
            return cycle(filter, state, inputs)
        leaves, tree = tree_flatten((filter, state._with(_NO_CLOCK), inputs))
        held = (*filter.parameters(), *(model := inputs.interval.model).parameters())
        places = [x.data_ptr() for x in (*held, *filter.buffers(), *model.buffers())]
        kind = (
            tree,
            *places,
            *((x.shape, x.dtype) if isinstance(x, Tensor) else id(x) for x in leaves),
        )
        if torch.is_grad_enabled() and any(x.requires_grad for x in _tensors([*leaves, *held])):
            return cycle(filter, state, inputs)
        if kind in self._graphs:
            replay, example, shape = self._graphs[kind]
            outcome: Outcome = _rebuilt(example, shape, replay(*_tensors(leaves)))
            return outcome
        outcome = cycle(filter, state, inputs)
        self._seen[kind] += 1
        self._is_off = outcome.report["mean"].requires_grad  # by a tensor that a function holds
        if (
            self._seen[kind] > _EAGER_FIRST
            and len(self._graphs) < _MOST_GRAPHS
            and not self._is_off
        ):
            self._capture(kind, leaves, tree, outcome)
        return outcome

    def _capture(self, kind: Hashable, leaves: list[Any], tree: TreeSpec, eager: Outcome) -> None:
        def flat(*tensors: Tensor) -> list[Tensor]:
            return _tensors(tree_flatten(cycle(*_rebuilt(leaves, tree, tensors)))[0])

        expected, shape = tree_flatten(eager._replace(state=eager.state._with(_NO_CLOCK)))
        try:
            replay = CAPTURES[eager.state.ensemble.device.type](flat, *_tensors(leaves))
            torch.testing.assert_close(
                replay(*_tensors(leaves)), _tensors(expected), equal_nan=True
            )
        except Exception as error:
            self._is_off = True
            warnings.warn(
                f"A cycle could not be replayed as a graph ({str(error).strip().splitlines()[:1]}),"
                " so this runs eagerly, which is slower. If a function that is marked pure reads "
                "a number back or copies one to the device, write it in tensor operations alone.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            self._graphs[kind] = replay, expected, shape


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def _rebuilt(leaves: list[Any], tree: TreeSpec, tensors: Sequence[Tensor]) -> Any:
    """The `tree` of `leaves`, with `tensors` in place of its own."""
    new = iter(tensors)
    return tree_unflatten([next(new) if isinstance(x, Tensor) else x for x in leaves], tree)
