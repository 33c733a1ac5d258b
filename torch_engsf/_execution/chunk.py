"""The runs that are computed at once, taken through one segment of cycles at a time."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._compile import Compiler
from torch_engsf._errors import CollapseWarning, InputError, MissWarning
from torch_engsf._execution.arrays import Arrays
from torch_engsf._execution.score_sums import METRICS
from torch_engsf._execution.states import States
from torch_engsf._filters.state import State
from torch_engsf._loop import inputs
from torch_engsf._loop.assimilator import Assimilator
from torch_engsf._loop.health import warn_of_collapse
from torch_engsf._loop.health.gross_errors import GrossErrorWarning
from torch_engsf._loop.health.local import LostPatchWarning
from torch_engsf._loop.record import KEEPABLE, Record
from torch_engsf._loop.start import initial_state
from torch_engsf._maths.scores import root_mean_square
from torch_engsf._models.state_space import select_runs
from torch_engsf._setup.experiment import Experiment, picked_variables
from torch_engsf._setup.measured import Measured
from torch_engsf._setup.twin import Twin

PREVIEWED = 3  # how many of the first variables a figure can show, whatever is kept
_HEALTH_WINDOW = 50  # cycles; over fewer, a few unlucky ones would look like degeneracy


class Chunk:
    """The part `runs` of an experiment's batch."""

    def __init__(self, experiment: Experiment, runs: slice) -> None:
        self.runs, self._experiment, self._config = runs, experiment, experiment.config
        self._model = experiment.model_for(runs)
        self._filter = select_runs(experiment.filter, runs)
        self._source = experiment.source
        if isinstance(self._source, Twin):
            self._source = self._source.select(runs)
        self._job: Assimilator | None = None
        self._recent_ess = torch.empty(len(experiment.seeds[runs]), 0)
        observed = picked_variables(experiment.model) or []
        self._previewed = [observed.index(i) if i in observed else None for i in range(PREVIEWED)]

    def start(self) -> States:
        """Draw from the prior, and spin up the truth."""
        seeds = self._experiment.seeds[self.runs]
        state = initial_state(
            self._model,
            self._filter,
            members=self._config["members"],
            batch=len(seeds),
            seed=seeds[0],
            start=self._config["start"],
        )
        return States(state, self._source.first_state() if isinstance(self._source, Twin) else None)

    def check_data(self, states: States) -> None:
        """Refuse a bad gap or value in the rest of a file now, and not when it is reached."""
        done = states.filter.cycle
        if isinstance(self._source, Measured) and done < self._experiment.length:
            state, dt = states.to(self._experiment.like.device).filter, self._model.dynamics.dt
            times = inputs.read_times(self._experiment.times(done), state.time, dt)
            y = self._source.values(self.runs, slice(done, None)).to(state.ensemble)
            inputs.check_dynamics(self._model, state, inputs.plan_steps(self._model, state, times))
            inputs.check_observations(self._model, state, times, y)

    def advance(self, states: States, last: int) -> tuple[States, Arrays]:
        """Go on until `last` cycles are done.

        Returns:
            What to carry on from, and the segment's scores and series, each `(runs, T, ...)`.
        """
        state, truth = states.to(self._experiment.like.device)
        count = last - state.cycle
        horizon = min(last + self._config["leads"], self._experiment.length)
        times = self._experiment.times(state.cycle, horizon)
        if isinstance(self._source, Measured):
            y = self._source.values(self.runs, slice(state.cycle, horizon))
            state, record = self._assimilate(state, count, times, y)
            record["y"] = y[:, :count]
        else:
            assert truth is not None
            compiler = Compiler(self._config["compile"])
            truth, known = self._source.advance(truth, times[:count], compiler)
            seen = [known[name] for name in ("y", "truth")]
            if horizon > last:  # the next segment simulates these again
                later = self._source.glimpse(truth, times[count:], compiler)
                seen = [torch.cat([known[name], later[name]], dim=1) for name in ("y", "truth")]
            state, record = self._assimilate(state, count, times, *seen)
            record["rmse_all_steps"] = root_mean_square(record["path"] - known["path"])
            if (truth.failed_at >= 0).any():
                state, record = _fail_with_truth(state, record, truth, known)
            record |= {"truth": known["truth"], "truth_path": known["path"], "y": known["y"]}
            record["preview"] = self._preview(record)
        record["failed_at"] = state.failed_at
        series = self._experiment.series
        if missing := set(series) - record.keys():
            raise InputError(f"keep names {missing.pop()}, which this filter lacks; leave it out.")
        wanted = {*series, *METRICS, "rank_histogram", "preview", "failed_at", "failed_members"}
        report = {name: v.cpu().numpy() for name, v in record.items() if name in wanted}
        return States(state, truth), report

    def check_health(self, state: State, ess: Tensor) -> None:
        """Warn of collapse, once enough segments' `ess` `(runs, T)` have come together."""
        if self._is_settling(state.cycle - 1) or state.cycle > self._config["cycles"]:
            return
        self._recent_ess = torch.cat([self._recent_ess[:, -_HEALTH_WINDOW:], ess], dim=1)
        if self._recent_ess.shape[1] >= _HEALTH_WINDOW or state.cycle == self._config["cycles"]:
            warn_of_collapse(self._filter, state, self._recent_ess.to(state.ensemble.device))

    def _is_settling(self, cycle: int) -> bool:
        """In a burn-in that will end, a filter is not expected to have found the state."""
        return bool(cycle < self._config["burn_in"] < self._config["cycles"])

    def _assimilate(
        self, state: State, count: int, times: Tensor, y: Tensor, truth: Tensor | None = None
    ) -> tuple[State, Record]:
        """The first `count` of `times`. The leads reach on to the rest."""
        keep = KEEPABLE.keys() & self._experiment.series
        paths = {name: self._config[name] for name in ("kernels", "compile")}
        job = self._job or Assimilator(self._model, self._filter, **paths)
        # A job holds its state and its graphs, and only the chunk at work may fill a GPU.
        is_alone = self.runs.stop - self.runs.start == self._config["batch"]
        self._job = job if is_alone or state.ensemble.is_cpu else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollapseWarning)  # left to check_health
            if self._is_settling(state.cycle):
                for kind in (MissWarning, GrossErrorWarning, LostPatchWarning):
                    warnings.simplefilter("ignore", kind)
            job.state = state
            call = job._read(
                y,
                times,
                truth=None if truth is None else truth.nan_to_num(),
                keep=keep if truth is None else {*keep, "mean", "std", "path"},
                lag=self._experiment.lag,
                leads=self._config["leads"],
                beyond=len(times) - count,
            )
            result = job._run(call)
        return result.state, dict(result.history)

    def _preview(self, record: Record) -> Tensor:
        """The first run's mean, std, truth and direct observation, `(1, T, variables, 4)`."""
        shown = [record[name][:1, :, :PREVIEWED] for name in ("mean", "std", "truth")]
        y = torch.full_like(shown[0], torch.nan)
        for variable, component in enumerate(self._previewed):
            if component is not None:
                y[..., variable] = record["y"][:1, :, component]
        return torch.stack([*shown, y], dim=-1)


def _fail_with_truth(
    state: State, record: Record, truth: State, known: Record
) -> tuple[State, Record]:
    """End the runs whose truth blew up, as if the filter had in the same cycle."""

    def blanked(values: Tensor, is_lost: Tensor) -> Tensor:
        is_lost = is_lost.reshape(*is_lost.shape, *[1] * (values.ndim - is_lost.ndim))
        return values.masked_fill(is_lost, torch.nan)

    for name, values in record.items():
        if values.is_floating_point():
            axis = "path" if name in ("path", "rmse_all_steps") else "truth"
            record[name] = blanked(values, ~known[axis].isfinite().all(-1))
    is_lost = truth.failed_at >= 0
    failed_first = (state.failed_at >= 0) & (state.failed_at < truth.failed_at)
    ended = replace(
        state,
        ensemble=blanked(state.ensemble, is_lost),
        failed_at=torch.where(is_lost & ~failed_first, truth.failed_at, state.failed_at),
    )
    return ended, record
