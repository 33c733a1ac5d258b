"""The cycles on the C++ kernels, which leave a cycle with a bad status to `Recovery`."""

import torch
from torch import Tensor

from torch_engsf._filters.state import State
from torch_engsf._kernels.filters import describe_filter
from torch_engsf._kernels.library import Spec, call, shared
from torch_engsf._kernels.model import ModelOnKernels
from torch_engsf._loop.backends.base import Backend, Job, Progress, Stretch
from torch_engsf._loop.backends.lists import Lists
from torch_engsf._loop.backends.room import Room
from torch_engsf._loop.backends.window import WindowRoom
from torch_engsf._loop.record import recorded
from torch_engsf._loop.recovery import Recovery
from torch_engsf._maths.random import Stream, stream_key
from torch_engsf._models.stepping import Trajectory, time_tensor

_HELD_AT_ONCE = 2**22  # numbers that a stretch may hold only in passing
_MOVING_LISTS = 16  # cycles whose neighbour lists are held at once
_CARRIED = ("ensemble", "past", "log_weights", "inflation", "failed_at", "radius", "surprise")


class Kernels(Backend):
    """One call of the C++ takes each run through many cycles."""

    def __init__(self, job: Job, insist: bool) -> None:
        super().__init__(job)
        self._model = ModelOnKernels(job.model, job.filter, job.compiler, insist)
        self._call: _Call | None = None

    def most_cycles(self, state: State, stretch: Stretch) -> int:
        observation, y = self.job.model.observation, stretch.y
        in_passing = (
            state.ensemble.numel() if "ensemble" in recorded(stretch.names) - stretch.names else 0
        )
        if observation.noise.function is not None:
            time = time_tensor(stretch.steps.ends[1], y.device)
            in_passing += observation.noise(time, y).numel() + y[:, 0].numel()
        most = max(1, _HELD_AT_ONCE // max(1, in_passing))
        most = min(most, self._model.most_cycles(stretch.steps, state.ensemble))
        return min(most, _MOVING_LISTS) if observation.moves else most

    def run(self, state: State, stretch: Stretch) -> Progress:
        self._call = None
        self._call = work = _Call(self.job, self._model, state, stretch)
        spec, lists = work.describe(), Lists(self.job.locality, state.cycle, stretch)
        while work.reached.min() < stretch.cycles:
            spec["locality"] = lists.describe(work.carried.get("radius"), work.reached)
            call("run_cycles", spec, state.ensemble.dtype)
            if work.needs_torch.any():
                work.recover()
        self._call = None
        self._model.confirm()
        return work.progress(stretch.cycles)

    def salvage(self) -> Progress | None:
        work, self._call = self._call, None
        if work is None:
            return None
        reached = work.reached[work.carried["failed_at"] < 0].unique().tolist()
        return work.progress(reached[0]) if len(reached) == 1 and reached[0] else None


class _Call:
    """The arrays that the kernels write into, which leave the caller's state as it is."""

    def __init__(self, job: Job, model: ModelOnKernels, state: State, stretch: Stretch) -> None:
        self._job, self._model, self._first, self._stretch = job, model, state, stretch
        like, self._room = state.ensemble, Room(state, stretch, recorded(stretch.names))
        self.carried = {k: _own_copy(v) for k, v in state._tensors().items() if k in _CARRIED}
        self.reached = torch.where(state.failed_at >= 0, stretch.cycles, 0)
        self.needs_torch = torch.zeros_like(self.reached)
        self._draws = 0
        if stretch.steps.firsts[-1] > state.steps:
            with torch.no_grad():
                self._draws = job.model.dynamics.draws(like, time_tensor(state.time, like.device))
        self._window = WindowRoom(job, state, stretch.steps, self._draws)

    def progress(self, cycles: int) -> Progress:
        """Once all runs have reached the end of so many `cycles`."""
        for name in ("ensemble", "past"):  # as torch leaves a run that had failed before
            self.carried[name][self._first.failed_at >= 0] = torch.nan
        return Progress(self._state_before(cycles), self._room.record(cycles))

    def recover(self) -> None:
        """Take the runs that wait at the earliest cycle through it, and leave the others be."""
        is_waiting = self.needs_torch.bool()
        cycle = int(self.reached[is_waiting].min())
        runs, before = is_waiting & (self.reached == cycle), self._state_before(cycle)
        known = self._model.forecast
        forecast = None if known is None else Trajectory(known.clone(), None)
        recovery = Recovery(self._job, before, forecast)
        after, record, _ = recovery.run(before, self._stretch.part(cycle, cycle + 1))
        self._room.enter(runs, cycle, record)
        for name, values in self.carried.items():
            values[runs] = getattr(after, name)[runs]
        self._window.take_from(after, runs)
        self.needs_torch[runs] = 0
        self.reached[runs] = torch.where(after.failed_at >= 0, self._stretch.cycles, cycle + 1)[
            runs
        ]

    def describe(self) -> Spec:
        """For `run_cycles` in kernels/loop/segment.cpp."""
        like, y = self._first.ensemble, self._stretch.y
        carried = {name: v.mT if v.ndim == 3 else v for name, v in self.carried.items()}
        carried |= {"reached": self.reached, "needs_torch": self.needs_torch}
        times, seeds = self._stretch.steps.ends[1:], self._first._key_seeds
        data = torch.tensor(times, dtype=torch.float64), y, like
        keys = stream_key(seeds, Stream.MODEL_NOISE)
        return {
            "model": self._model.describe(self._window.steps, *data, self._draws, keys),
            "filter": describe_filter(self._job.filter, like),
            "state": dict.fromkeys(_CARRIED) | {k: shared(v) for k, v in carried.items()},
            "held": self._window.describe(),
            "record": self._room.describe(),
            "y": shared(y[:1] if y.stride(0) == 0 else y),
            "cycles": len(times),
            "shifts": self._stretch.shifts,
            "first_cycle": self._first.cycle,
            "first_steps": shared(torch.tensor(self._window.steps.firsts)),
            "step_lengths": shared(like.new_tensor(self._window.steps.lengths)),
            "analysis_keys": shared(stream_key(seeds, Stream.ANALYSIS)),
        }

    def _state_before(self, cycle: int) -> State:
        """Right for the runs that have reached `cycle`."""
        steps, number = self._stretch.steps, self._first.cycle + cycle
        clock = {"time": steps.ends[cycle], "steps": steps.firsts[cycle], "cycle": number}
        return self._window.put_into(self._first._with(self.carried | clock), cycle)


def _own_copy(values: Tensor) -> Tensor:
    """Contiguous, with an ensemble's members adjacent."""
    if values.ndim < 3:
        return values.detach().clone(memory_format=torch.contiguous_format)
    return values.detach().mT.clone(memory_format=torch.contiguous_format).mT
