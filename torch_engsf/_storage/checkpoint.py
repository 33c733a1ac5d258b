"""All that is needed to carry a run on, in one NPZ file of plain arrays and JSON."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_engsf._execution.arrays import Arrays
from torch_engsf._execution.score_sums import ScoreSums
from torch_engsf._execution.states import States
from torch_engsf._filters.state import State
from torch_engsf._storage.files import damaged, reading, replacing
from torch_engsf._storage.folder import RunFolder
from torch_engsf._storage.formats import FORMAT, check_format, migrated_progress
from torch_engsf._storage.history import History, Layout


@dataclass
class Progress:
    """How far a run has come.

    Attributes:
        cycle: how many cycles are done.
        loop_seconds: what they took, over all starts.
        compile_seconds: what the warm-ups took.
        settings: the config's values that the results depend on, by dotted key.
        data: the fingerprint of the measurements used so far.
        model_files: the size and digest of each file that the model was made from, if known.
        history: how much of each history file belongs to these cycles.
        events: the same for TensorBoard's files, in bytes.
        warnings: the first text of each kind.
        is_spent: whether the states have moved past these cycles, into a forecast.
    """

    cycle: int = 0
    loop_seconds: float = 0.0
    compile_seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    data: str | None = None
    model_files: dict[str, tuple[int, str]] | None = None
    history: dict[str, Layout] = field(default_factory=dict)
    events: dict[str, int] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    is_spent: bool = False


@dataclass
class Checkpoint:
    """The run in `folder`: its `progress`, its `sums`, and its `states` (None at the start)."""

    folder: RunFolder
    progress: Progress = field(default_factory=Progress)
    sums: ScoreSums = field(default_factory=ScoreSums)
    states: States | None = None
    format: int = FORMAT  # in which it was found

    @property
    def history(self) -> History:
        """The series of the cycles that are done."""
        return History(self.folder.history_folder, self.progress.history)

    def save(self, states: States) -> None:
        """Replace the folder's checkpoint with one of the whole batch's `states`, or fail whole."""
        self.history.sync()
        text = json.dumps({"format": FORMAT} | asdict(self.progress))
        arrays: dict[str, Any] = {"progress": np.frombuffer(text.encode(), np.uint8)}
        arrays |= {f"sums.{name}": values for name, values in self.sums.arrays.items()}
        for owner, state in states._asdict().items():
            if state is not None:
                arrays |= {f"states.{owner}.{name}": v for name, v in _to_arrays(state).items()}
        with replacing(self.folder.checkpoint_file) as file:
            np.savez(file, **arrays)


def load_checkpoint(folder: RunFolder) -> Checkpoint:
    """The folder's checkpoint; an empty one if the run ended before it wrote any."""
    path = folder.checkpoint_file
    if not path.exists():
        if folder.summary_file.exists():
            raise damaged(path, "it is missing")
        return Checkpoint(folder)
    with reading(path), path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
        if file.zip.testzip() is not None:
            raise damaged(path, "a checksum is wrong")
        progress = json.loads(file["progress"].tobytes())
        check_format(format := progress.pop("format"), path)
        progress = migrated_progress(progress, format)
        sums, filter, truth = (
            {name.removeprefix(part): file[name] for name in file.files if name.startswith(part)}
            for part in ("sums.", "states.filter.", "states.truth.")
        )
        if "ensemble" not in filter:
            raise damaged(path, "it has no ensemble")
        states = States(_to_state(filter), _to_state(truth) if truth else None)
        return Checkpoint(folder, Progress(**progress), ScoreSums(sums), states, format)


def _to_arrays(state: State) -> Arrays:
    """A tensor keeps its axes. Any other field becomes one number, or one string of JSON."""
    arrays = {}
    for name in (entry.name for entry in fields(state)):
        value = getattr(state, name)
        if isinstance(value, Tensor):
            arrays[name] = value.cpu().numpy()
        else:
            arrays[name] = np.array(value if isinstance(value, int | float) else json.dumps(value))
    return arrays


def _to_state(arrays: Arrays) -> State:
    """A field that an older checkpoint lacks takes its default."""
    values: dict[str, Any] = {}
    for name, array in arrays.items():
        value = torch.from_numpy(array) if array.ndim else array.item()
        value = json.loads(value) if isinstance(value, str) else value
        values[name] = tuple(value) if isinstance(value, list) else value
    return State(**values)
