"""The cycles in torch, one call after another."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.prior import Evidence, Keys
from torch_engsf._filters.state import State
from torch_engsf._loop.backends.base import Backend, Job, Progress, Stretch
from torch_engsf._loop.cycle import Inputs, Outcome, cycle, status
from torch_engsf._loop.record import Record, by_run, join, recorded
from torch_engsf._loop.series.history import members_of, score, summarise
from torch_engsf._maths.device import has_values, numbers_at_once
from torch_engsf._maths.random import Lookahead, Stream, normal, stream_keys
from torch_engsf._models.functions import NumPyFunction, users_functions
from torch_engsf._models.stepping import intervals, time_tensor

Cycle = Callable[[Filter, State, Inputs], Outcome]

_LONGEST_STRETCH = 64
_FOR_SCORES = ("mean", "std", "forecast_mean", "ensemble", "log_weights")


class Eager(Backend):
    """Calls `cycle`, and reads the status once for a stretch.

    A user's function may be dear, or raise on NaN, or not repeat itself. So if a model has one, and
    reading makes no GPU wait, the status is read after each cycle.
    """

    careful = False

    def __init__(self, job: Job, cycle: Cycle = cycle) -> None:
        super().__init__(job)
        self._cycle, self._functions = cycle, users_functions(job.model)
        self._compiler = job.locality.compiler(job.compiler)
        self._keys: tuple[Tensor, Tensor | None, tuple[Lookahead, Lookahead]] | None = None
        self._done: tuple[State, State, Stretch, list[Record]] | None = None

    def most_cycles(self, state: State, stretch: Stretch) -> int:
        batch, members, dim = state.ensemble.shape
        numbers = batch * members * (dim + 2 * stretch.y.shape[-1])
        return min(max(1, numbers_at_once(state.ensemble.device) // numbers), _LONGEST_STRETCH)

    def run(self, state: State, stretch: Stretch) -> Progress:
        first, steps, held = state, stretch.steps, self.job.filter.held_cycles
        waits = [state.ensemble.is_cpu or isinstance(f, NumPyFunction) for f in self._functions]
        is_watched, forecast, reports = any(waits) and not self.careful, None, list[Record]()
        needed = recorded(stretch.names).union(() if stretch.truth is None else _FOR_SCORES)
        self._done = None
        for index, inputs in enumerate(self.inputs(state, stretch)):
            lists = self.job.locality.at(steps.ends[index + 1], inputs.evidence.y, state.radius)
            inputs = inputs._replace(evidence=inputs.evidence._replace(localisation=lists))
            after, report, moved = self._cycle(self.job.filter, state, inputs)
            if is_watched and not _is_good(report, first, stretch):
                forecast = moved
                break
            times = (*state.held_times, state.time)[-held:] if after.held is not None else ()
            clock = {"time": steps.ends[index + 1], "steps": steps.firsts[index + 1]}
            state = after._with(clock | {"cycle": state.cycle + 1, "held_times": times})
            report = {k: v for k, v in report.items() if k in needed or k != "forecast_ensemble"}
            report |= {name: v for name, v in members_of(state).items() if name in needed}
            if inputs.track:
                mean, means = report["mean"][..., : state.ensemble.shape[-1]], moved.means
                report["path"] = mean if means is None else torch.cat([means[:, :-1], mean], 1)
            reports = [*reports, report]
            self._done = first, state, stretch, reports
        self._done = None
        progress = self._progress(first, state, stretch, reports, is_watched)
        return progress._replace(forecast=forecast)

    def salvage(self) -> Progress | None:
        done, self._done = self._done, None
        return None if done is None else self._progress(*done, False)

    def inputs(self, state: State, stretch: Stretch) -> Iterator[Inputs]:
        """Those of each cycle of `stretch`, from `state` on, but for the localisation."""
        model, filter, compiler, locality = self.job
        like, count = state.ensemble, len(Keys._fields)
        noise_keys, analysis_keys = self._keys_of(state)
        held = stretch.steps.since(model.dynamics, state.held_times).part(0, len(state.held_times))
        earlier = list(intervals(model, held, noise_keys, like, compiler, has_noise=False))[::-1]
        # Unlike the input's, these slices' strides do not depend on T: no recompiling.
        rows = stretch.y.transpose(0, 1).clone(memory_format=torch.contiguous_format).unbind()
        keys = analysis_keys.take(count * len(rows), count * state.cycle).unflatten(0, (-1, count))
        noise = None
        if filter.perturbs and len(rows) > 1 and not compiler.enabled:
            noise = normal(keys[:, 0], like.shape[-2], stretch.y.shape[-1], like.dtype)
        planned = intervals(model, stretch.steps, noise_keys, like, compiler)
        for index, (interval, time) in enumerate(zip(planned, stretch.steps.ends[1:], strict=True)):
            evidence = Evidence(
                y=rows[index],
                time=time_tensor(time, like.device),
                keys=Keys(*keys[index]),
                localisation=None,
                compiler=self._compiler,
                noise=None if noise is None else noise[index],
                has_gaps=stretch.has_gaps,
                careful=self.careful,
                search=locality.search(state.cycle + index),
            )
            interval, track = replace(interval, earlier=tuple(earlier)), "path" in stretch.names
            yield Inputs(interval, evidence, track, stretch.shifts, stretch.moving)
            kept = filter.held_cycles if len(interval) else 0
            earlier = [replace(interval, white=None, earlier=()), *earlier][:kept]

    def _keys_of(self, state: State) -> tuple[Lookahead, Lookahead]:
        """The streams of the model's noise and of the analyses."""
        if not self._keys or self._keys[0] is not state.seeds or self._keys[1] is not state.salt:
            seeds = state._key_seeds
            streams = stream_keys(seeds, Stream.MODEL_NOISE), stream_keys(seeds, Stream.ANALYSIS)
            self._keys = state.seeds, state.salt, streams
        return self._keys[2]

    def _progress(
        self, first: State, last: State, stretch: Stretch, reports: list[Record], is_good: bool
    ) -> Progress:
        report = join(reports) if reports else {}
        if not reports or not (is_good or self.careful or _is_good(report, first, stretch)):
            return Progress(first, {})
        stretch, needed = stretch.part(0, len(reports)), recorded(stretch.names)
        needed |= set(() if stretch.truth is None else _FOR_SCORES)
        lists = self.job.locality.latest
        record = summarise(
            report, stretch.y, None if lists is None else lists.most_neighbours, needed
        )
        record = {name: values for name, values in record.items() if name in needed}
        if not has_values(failed := first.failed_at >= 0) or failed.any():
            record = {name: _blanked(failed, name, values) for name, values in record.items()}
            last = last._with({k: _blanked(failed, k, vars(last)[k]) for k in ("ensemble", "past")})
        if stretch.truth is not None:
            record |= score(self.job.filter, record, stretch.truth)
        return Progress(last, record)


@torch.no_grad()
def _is_good(report: Record, first: State, stretch: Stretch) -> bool:
    """Whether `report` has a good status for the runs that count. This waits for the device."""
    is_good = status(report).all(-1)
    if not any(values.requires_grad for values in report.values()):  # which any NaN would spoil
        is_good |= first.failed_at >= 0
        is_good |= False if stretch.moving is None else ~stretch.moving
    return not has_values(is_good) or bool(is_good.all())


def _blanked(failed: Tensor, name: str, values: Tensor) -> Tensor:
    return values if name == "log_weights" else by_run(failed, torch.nan, values)
