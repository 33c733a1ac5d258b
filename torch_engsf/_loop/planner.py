"""From a call's arguments to its planned cycles. What cannot change is checked only once."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._kernels.choice import Choice
from torch_engsf._kernels.filters import reports_bandwidth
from torch_engsf._loop import inputs
from torch_engsf._loop.backends.base import Job, Stretch
from torch_engsf._loop.backends.choice import Backends
from torch_engsf._loop.health import warn_of_setup
from torch_engsf._loop.health.local import warn_of_no_radius
from torch_engsf._loop.health.schedules import schedules_in, warn_of_ended_schedules
from torch_engsf._loop.locality import Locality
from torch_engsf._loop.memory import require_room
from torch_engsf._loop.predictions.predictor import Predictor
from torch_engsf._loop.probes import refuse_own_noise
from torch_engsf._loop.record import SERIES, read_keep, wanted, with_leads
from torch_engsf._loop.series.call import Call, Ending
from torch_engsf._loop.series.lengths import lengths_from, read_lengths, within
from torch_engsf._loop.smoothing import NEEDED
from torch_engsf._loop.start import (
    draw_state,
    with_lag,
)
from torch_engsf._maths.device import host_default, may_read
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike, as_tensor, whole_number

MOMENTS = ("mean", "std")


@dataclass(eq=False)
class Planner:
    """For one job, with the arguments of `Assimilator`."""

    model: StateSpaceModel
    filter: Filter
    members: int | None
    batch: int | None
    seed: int
    start: float
    kernels: Choice
    compiler: Compiler

    def __post_init__(self) -> None:
        model, filter = self.model, self.filter
        filter.check(model)
        self._parts, self._runs = dict(model._modules), inputs.runs_of_values([model, filter])
        self._is_fixed = inputs.is_fixed(model) and not list(filter.parameters())
        self._size: int | None = None  # of an observation, once that is checked
        self._has_stepped, self._schedules = False, schedules_in(model)
        self._backends: Backends | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_backends": None}  # programs and graphs belong to one process

    def first_state(self, state: State | None, y: Tensor, **others: Tensor | None) -> State:
        """`state`, or else a draw from the prior that suits `y` and the `others`."""
        runs = {name: inputs.runs_of(values) for name, values in ({"y": y} | others).items()}
        own = None if state is None else len(state.seeds)
        batch = inputs.batch_size(self.batch, [], **self._runs, state=own, **runs)
        if state is not None:
            return state
        like = inputs.working_template(self.model, y)
        warn_of_setup(self.model, like.device)
        with host_default(like.device):
            return draw_state(
                self.model, self.filter, self.members, batch, self.seed, self.start, like
            )

    def plan(
        self,
        state: State | None,
        y: TensorLike,
        given_times: TensorLike,
        truth: TensorLike | None = None,
        keep: Collection[str] = MOMENTS,
        lag: int | Literal["all"] | None = None,
        lengths: TensorLike | None = None,
        leads: int = 0,
        beyond: int = 0,
        is_whole: bool = True,
    ) -> Call:
        """The cycles from `state` on, for the arguments of `assimilate`.

        The last `beyond` times are only predicted, and left to a later call. A forecast or an
        analysis on its own is not `is_whole`.
        """
        inputs.refuse_transforms()
        if self._parts != self.model._modules:  # the dynamics or the observation were replaced
            self.__post_init__()
        model, start = self.model, self.start if state is None else state.time
        times = inputs.read_times(given_times, start, model.dynamics.dt)
        y = inputs.read_series(y, "y", len(times))
        truth = None if truth is None else inputs.read_series(truth, "truth", len(times))
        lengths = None if lengths is None else read_lengths(lengths, len(times))
        state = self.first_state(state, y, truth=truth, lengths=lengths)
        if state.clocks is not None:
            raise InputError("The runs of this state have their own times; go on with assimilate.")
        if state.cycle > 0 and times[0] == start and is_whole:
            raise InputError(
                f"The state has already reached time {start:.15g}; give only later times."
            )
        with host_default(state.ensemble.device):
            state = inputs.wide_enough(model, state, y, times[0].item())
            state = with_lag(self.filter, state, inputs.read_lag(lag, state))
            y = y.to(state.ensemble).expand(len(state.seeds), -1, -1)
            truth = None if truth is None else truth.to(y).expand(len(y), -1, -1)
            if (lengths := lengths_from(state, lengths, y)) is not None:
                y = within(lengths, y, torch.nan)
                truth = None if truth is None else within(lengths, truth, 0.0)
            keep = with_leads(read_keep(keep), leads := whole_number(leads, "leads", least=0))
            names, ending = self._series(
                state, given_times, keep, isinstance(lag, str), truth, lengths
            )
            has_gaps = not may_read(y) or bool(y.isnan().all(-1).any())
            steps = inputs.plan_steps(model, state, times)
            whole = Stretch(steps, y, truth, names, has_gaps, shifts=is_whole)
            self._check(state, whole, times, leads)
            if self._backends is None or not self._backends.serve(state):
                job = Job(model, self.filter, self.compiler, Locality(model, self.filter, state, y))
                self._backends = Backends(job, state, self.kernels)
            state = self._backends.job.locality.started(state, times[0].item())
            call = Call(self._backends, state, whole.part(0, len(times) - beyond), lengths, ending)
            if any(name.startswith(("predicted_", "lead_")) for name in names):
                call.predictor = Predictor(self._backends, state, whole, leads, lengths)
            return call

    def _series(
        self,
        state: State,
        times: TensorLike,
        keep: frozenset[str],
        smooths_all: bool,
        truth: Tensor | None,
        lengths: Tensor | None,
    ) -> tuple[frozenset[str], Ending]:
        """What to record, and how that becomes the result."""
        if (has_paths := "smoothed_ensemble" in keep) and not smooths_all:
            raise InputError("keep names smoothed_ensemble, which needs lag='all'; give that.")
        serving = {*(NEEDED if smooths_all else ()), *(() if lengths is None else MOMENTS)}
        names = wanted(
            keep | serving,
            truth=truth is not None,
            lag=state.past.shape[-1] > 0,
            bandwidth=reports_bandwidth(self.filter),
            radius=self.filter.radius == "auto",
            outliers=self.model.observation.outliers is not None,
        )
        hidden = (
            frozenset(name for name in names if SERIES[name].given == "checks") | serving - keep
        )
        paths = (self.members or self.model.default_members) if has_paths else 0
        times = as_tensor(times, "times").detach().cpu().double()
        return names, Ending(times, hidden, smooths_all, paths)

    def _check(self, state: State, whole: Stretch, times: Tensor, leads: int) -> None:
        """Refuse what the model cannot do."""
        model, filter = self.model, self.filter
        if not (self._is_fixed and self._has_stepped):
            filter.check(model)
            inputs.check_dynamics(model, state, whole.steps)
            self._has_stepped = whole.steps.firsts[-1] > state.steps
        if not (self._is_fixed and self._size == whole.y.shape[-1]):
            self._size = inputs.check_observations(model, state, times, whole.y)
        warn_of_ended_schedules(self._schedules, model, state.ensemble, whole.steps)
        inputs.check_truth(state, whole.truth)
        require_room(filter, state, whole.names, whole.y.shape[1:], leads)
        warn_of_no_radius(model, filter, state)
        if state.steps == 0:
            refuse_own_noise(model, filter, state, whole.steps.longest)
