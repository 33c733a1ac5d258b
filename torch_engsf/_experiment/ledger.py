"""The leader's books: everything that is recorded while a run goes on."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_engsf._experiment.carry import Arrays, join_runs
from torch_engsf._experiment.checkpoint import Checkpoint, save_checkpoint
from torch_engsf._experiment.console import Console
from torch_engsf._experiment.experiment import Experiment
from torch_engsf._experiment.folder import RunFolder
from torch_engsf._experiment.history import History
from torch_engsf._experiment.measured import Measured
from torch_engsf._experiment.resume import fingerprint, fixed_settings
from torch_engsf._experiment.shard import Report
from torch_engsf._experiment.tally import METRICS, Tally

if TYPE_CHECKING:
    from torch_engsf._experiment.board import Board


class Ledger:
    """Carries on the records of `checkpoint`, in `folder`."""

    def __init__(
        self, experiment: Experiment, folder: RunFolder, checkpoint: Checkpoint, console: Console
    ) -> None:
        self.experiment, self.folder, self._console = experiment, folder, console
        self.progress, self.tally = checkpoint.progress, Tally(checkpoint.sums)
        self.history = History(folder.history_folder, self.progress.history)
        self.board: Board | None = None
        if experiment.config["log"]["tensorboard"]:
            from torch_engsf._experiment import board  # a slow import

            is_new = not self.progress.events
            self.board = board.Board(folder.path, self.progress.events)
            if is_new:
                self.board.hyperparameters(experiment.config)
        self._saved_at = self._timed_until = time.perf_counter()

    @property
    def is_checkpoint_due(self) -> bool:
        """Whether the last one is old enough."""
        waited = time.perf_counter() - self._saved_at
        return bool(waited >= self.experiment.config["checkpoint"]["seconds"])

    def record(self, reports: list[Report], last: int) -> None:
        """Enter the whole batch's segment that ended at cycle `last`."""
        segment, first = join_runs([report.arrays for report in reports]), self.progress.cycle
        source = self.experiment.source
        present = source.present[:, first:last] if isinstance(source, Measured) else None
        self.tally.add(segment, present, is_scored=first >= self.experiment.config["burn_in"])
        for name in self.experiment.series:
            self.history.append(name, segment[name])
        if "preview" in segment:
            self.history.append("preview", segment["preview"][:1])
            scores = np.stack([segment["rmse"], segment["spread"]], axis=-1)
            self.history.append("overview", _mean(scores, np.isfinite(scores), axis=0)[None])
        if self.board is not None:
            counted = True if present is None else present
            means = {n: _mean(segment[n], counted, axis=1) for n in METRICS if n in segment}
            self.board.segment(last, means, is_alive=segment["failed_at"] < 0)
        for report in reports:
            for kind, text in report.notices.items():
                self.warn(kind, f"After {last} cycles: {text}")
        self._console.show_progress(last)
        now = time.perf_counter()
        self.progress.loop_seconds += now - self._timed_until
        self.progress.cycle, self._timed_until = last, now

    def warn(self, kind: str, text: str) -> None:
        """Show and keep the first warning of each kind."""
        if kind not in self.progress.warnings:
            self.progress.warnings[kind] = text
            self._console.warn(text)

    def save(self, states: Arrays) -> None:
        """Write a checkpoint with the whole batch's `states`."""
        self.history.sync()
        self.progress.settings = fixed_settings(self.experiment.config)
        self.progress.data = fingerprint(self.experiment, self.progress.cycle)
        save_checkpoint(self.folder, self.progress, self.tally.sums, states)
        self._saved_at = time.perf_counter()


def _mean(values: NDArray[Any], counted: NDArray[np.bool_] | bool, axis: int) -> NDArray[Any]:
    """Of the `counted` values; NaN where there are none."""
    counted = np.broadcast_to(counted, values.shape)
    with np.errstate(invalid="ignore"):
        return np.asarray(values.sum(axis, np.float64, where=counted) / counted.sum(axis))
