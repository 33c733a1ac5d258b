"""Enter each segment of a run into its folder, as it is done."""

import time
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torch_engsf._execution.arrays import Arrays, join_runs, mean_where
from torch_engsf._execution.score_sums import METRICS
from torch_engsf._execution.shard import Report
from torch_engsf._execution.states import States
from torch_engsf._reports.console import Console
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.measured import Measured
from torch_engsf._storage.checkpoint import Checkpoint
from torch_engsf._storage.events import EventFile
from torch_engsf._storage.resuming import note_origin

if TYPE_CHECKING:
    from torch_engsf._reports.tensorboard import EventLog


class Recording:
    """Carries on the records of `stored`. Only the leading rank has one."""

    def __init__(self, experiment: Experiment, stored: Checkpoint, console: Console) -> None:
        self.stored, self._experiment, self._console = stored, experiment, console
        self.events: EventLog | None = None
        if experiment.config["log"]["tensorboard"]:
            from torch_engsf._reports import tensorboard  # a slow import

            is_new = not stored.progress.events
            self.events = tensorboard.EventLog(
                EventFile(stored.folder.path, stored.progress.events)
            )
            if is_new:
                self.events.hyperparameters(experiment.config)
        self._saved_at = self._timed_until = time.perf_counter()

    @property
    def is_checkpoint_due(self) -> bool:
        """Whether the last one is old enough."""
        waited = time.perf_counter() - self._saved_at
        return bool(waited >= self._experiment.config["checkpoint"]["seconds"])

    def record(self, reports: list[Report], last: int) -> None:
        """Enter the whole batch's segment that ended at cycle `last`."""
        progress, history = self.stored.progress, self.stored.history
        segment, first = join_runs([report.arrays for report in reports]), progress.cycle
        source, config = self._experiment.source, self._experiment.config
        present = source.present[:, first:last] if isinstance(source, Measured) else None
        if first < config["cycles"]:  # a forecast is not scored
            self.stored.sums.add(segment, present, is_scored=first >= config["burn_in"])
        for name in self._experiment.series:
            history.append(name, segment[name])
        if "preview" in segment:
            history.append("preview", segment["preview"][:1])
            scores = np.stack([segment["rmse"], segment["spread"]], axis=-1)
            history.append("overview", mean_where(scores, np.isfinite(scores), axis=0)[None])
        if self.events is not None:
            self._log(self.events, segment, present, range(first, last))
        for report in reports:
            for kind, text in report.notices.items():
                self.warn(kind, f"After {last} cycles: {text}")
        self._console.show_progress(last)
        now = time.perf_counter()
        progress.loop_seconds += now - self._timed_until
        progress.cycle, self._timed_until = last, now

    def warn(self, kind: str, text: str) -> None:
        """Show and keep the first warning of each kind."""
        if kind not in self.stored.progress.warnings:
            self.stored.progress.warnings[kind] = text
            self._console.warn(text)

    def save(self, states: States) -> None:
        """Write a checkpoint with the whole batch's `states`."""
        note_origin(self._experiment, self.stored.progress)
        self.stored.save(states)
        self._saved_at = time.perf_counter()

    def _log(
        self, events: "EventLog", segment: Arrays, present: NDArray[np.bool_] | None, cycles: range
    ) -> None:
        """A point for every `log.every` cycles of the segment."""
        every, first = self._experiment.config["log"]["every"], cycles.start
        ends = np.array([*range((first // every + 1) * every, cycles.stop, every), cycles.stop])
        starts, shape = np.append(0, ends[:-1] - first), segment["spread"].shape
        present = np.ones(shape, bool) if present is None else present
        names = [name for name in METRICS if name in segment]
        by_cycle = [segment[name].reshape(*shape, -1).mean(-1) for name in names]  # not by step
        values = np.where(present, by_cycle, 0)
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(values, starts, -1, np.float64)
            means /= np.add.reduceat(present, starts, -1, np.int64)
        failed_at = segment["failed_at"][:, None]
        is_alive = (failed_at < 0) | (failed_at >= ends)
        events.points(ends.tolist(), dict(zip(names, means, strict=True)), is_alive)
