"""TensorBoard's event files.

They are written here, not by a `SummaryWriter` and its thread, so that a checkpoint knows their
exact length and a full disk raises an error where it can be reported.
"""

import io
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torch_engsf._experiment.carry import Arrays
from torch_engsf._experiment.config import Config, flatten

_PREFIX = "events.out.tfevents."
_HISTOGRAMS = ("rmse", "spread", "ess")
_BINS = 16
_HYPERPARAMETERS = ("members", "batch", "seed", "burn_in", "interval", "lag", "dtype")


class Board:
    """Logs into a new file in `folder`, after cutting the older ones back to `sizes`."""

    def __init__(self, folder: Path, sizes: dict[str, int]) -> None:
        for path in folder.glob(f"{_PREFIX}*.engsf"):
            if path.name not in sizes:
                path.unlink()
            elif path.stat().st_size > sizes[path.name]:
                os.truncate(path, sizes[path.name])
        self._sizes = sizes
        self._path = folder / f"{_PREFIX}{time.time():.6f}.engsf"
        self._write(file_version="brain.Event:2")

    def hyperparameters(self, config: Config) -> None:
        """List the run in the HParams tab."""
        values = {group: name or "none" for group, name in config["chosen"].items()}
        values |= {key: config[key] for key in _HYPERPARAMETERS}
        for key, value in flatten({group: config[group] for group in ("filter", "model")}):
            if isinstance(value, str | int | float) and not key.endswith("_target_"):
                values[key] = value
        name = "/".join(self._path.absolute().parts[-3:-1])  # a sweep's jobs are only numbered
        self._write(summary=hparams_pb(values, trial_id=name))

    def segment(self, cycle: int, scores: Arrays, is_alive: NDArray[np.bool_]) -> None:
        """Log each run's mean `scores` `(batch,)` over the segment that ended at `cycle`."""
        section = "cycle" if is_alive.all() else "survivors"
        values = [Summary.Value(tag="cycle/failed_runs", simple_value=int((~is_alive).sum()))]
        for name, per_run in scores.items():
            finite = per_run[is_alive & np.isfinite(per_run)]
            if len(finite):
                values.append(Summary.Value(tag=f"{section}/{name}", simple_value=finite.mean()))
            if len(finite) > 1 and name in _HISTOGRAMS:
                values.append(Summary.Value(tag=f"seeds/{name}", histo=_histogram(finite)))
        self._write(step=cycle, summary=Summary(value=values))

    def finish(self, cycle: int, scores: Mapping[str, float], figures: list[Path]) -> None:
        """Log the run's final `scores` and its PNG `figures`."""
        values = [Summary.Value(tag=f"final/{n}", simple_value=v) for n, v in scores.items()]
        for path in figures:
            png = path.read_bytes()
            width, height = (int.from_bytes(png[at : at + 4]) for at in (16, 20))
            image = Summary.Image(width=width, height=height, encoded_image_string=png)
            values.append(Summary.Value(tag=f"figures/{path.stem}", image=image))
        self._write(step=cycle, summary=Summary(value=values))

    def _write(self, **content: Any) -> None:
        record = io.BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), **content).SerializeToString())
        with self._path.open("ab") as file:
            file.write(record.getvalue())
            self._sizes[self._path.name] = file.tell()


def _histogram(values: NDArray[Any]) -> Any:
    low, high = values.min(), values.max()
    edges = np.linspace(low, high, _BINS + 1)
    counts = np.bincount(np.searchsorted(edges[1:-1], values), minlength=_BINS)
    return HistogramProto(
        min=low,
        max=high,
        num=len(values),
        sum=values.sum(),
        sum_squares=values @ values,
        bucket_limit=edges[1:].tolist(),
        bucket=counts.tolist(),
    )
