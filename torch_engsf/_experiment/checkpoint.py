"""All that is needed to carry a run on, in one NPZ file of plain arrays and JSON."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from torch_engsf._experiment.carry import Arrays
from torch_engsf._experiment.folder import (
    FORMAT,
    RunFolder,
    check_format,
    damaged,
    reading,
    replacing,
)
from torch_engsf._experiment.history import Layout


@dataclass
class Progress:
    """How far a run has come.

    Attributes:
        cycle: how many cycles are done.
        loop_seconds: what they took, over all starts.
        compile_seconds: what the warm-ups took.
        settings: the config's values that the results depend on, by dotted key.
        data: the fingerprint of the measurements used so far.
        history: how much of each history file belongs to these cycles.
        events: the same for TensorBoard's files, in bytes.
        warnings: the first text of each kind.
    """

    cycle: int = 0
    loop_seconds: float = 0.0
    compile_seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    data: str | None = None
    history: dict[str, Layout] = field(default_factory=dict)
    events: dict[str, int] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)


@dataclass
class Checkpoint:
    """A run's `progress`, its `sums` of scores, and its `states` (None before the start)."""

    progress: Progress = field(default_factory=Progress)
    sums: Arrays = field(default_factory=dict)
    states: Arrays | None = None


def save_checkpoint(folder: RunFolder, progress: Progress, sums: Arrays, states: Arrays) -> None:
    """Replace the folder's checkpoint, all or nothing."""
    text = json.dumps({"format": FORMAT} | asdict(progress))
    arrays: dict[str, Any] = {"progress": np.frombuffer(text.encode(), np.uint8)}
    arrays |= {f"sums.{name}": values for name, values in sums.items()}
    arrays |= {f"states.{name}": values for name, values in states.items()}
    with replacing(folder.checkpoint_file) as file:
        np.savez(file, **arrays)


def load_checkpoint(folder: RunFolder) -> Checkpoint:
    """The folder's checkpoint; an empty one if the run ended before it wrote any."""
    path = folder.checkpoint_file
    if not path.exists():
        if folder.summary_file.exists():
            raise damaged(path, "it is missing")
        return Checkpoint()
    with reading(path), path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        if file.zip.testzip() is not None:
            raise damaged(path, "a checksum is wrong")
        progress = json.loads(file["progress"].tobytes())
        check_format(progress.pop("format"), path)
        sums, states = (
            {name.removeprefix(part): file[name] for name in file.files if name.startswith(part)}
            for part in ("sums.", "states.")
        )
        if "filter.ensemble" not in states:
            raise damaged(path, "it has no ensemble")
        return Checkpoint(Progress(**progress), sums, states)
