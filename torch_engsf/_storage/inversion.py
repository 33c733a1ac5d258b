"""An inversion's folder. One file is both its result and its checkpoint."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_engsf._errors import InputError
from torch_engsf._inversion.result import Inversion
from torch_engsf._setup.config import Config
from torch_engsf._setup.inversion import Data
from torch_engsf._storage.files import reading, replacing

FORMAT = 1
RESULT, FIGURE = "inversion.npz", "inversion.png"


class StoredInversion(NamedTuple):
    """What was asked for, the data as they were read, and the passes made so far."""

    config: Config
    data: Data
    result: Inversion


def save_inversion(folder: Path, stored: StoredInversion) -> None:
    """Replace what `folder` holds, whole or not at all."""
    result = stored.result
    values = vars(result) | stored.data._asdict() | {"mean": result.mean, "std": result.std}
    arrays: dict[str, Any] = {
        name: torch.as_tensor(value).numpy(force=True)
        for name, value in values.items()
        if value is not None
    }
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / RESULT) as file:
        np.savez(file, **arrays, format=FORMAT, config=json.dumps(stored.config))


def load_inversion(folder: Path) -> StoredInversion | None:
    """What `folder` holds, or None if no pass was finished in it."""
    path = folder / RESULT
    if not path.exists():
        return None
    with reading(path), np.load(path) as file:
        if file["format"] > FORMAT:
            raise InputError(f"{path} is of a newer format; upgrade torch_engsf to open it.")
        data = Data(*(torch.tensor(file[name]) if name in file else None for name in Data._fields))  # type: ignore[arg-type]
        parts: dict[str, Any] = {f.name: torch.tensor(file[f.name]) for f in fields(Inversion)}
        parts["passes"] = int(parts["passes"])
        return StoredInversion(json.loads(str(file["config"])), data, Inversion(**parts))


def save_figure(folder: Path, png: bytes) -> None:
    """Store the maps."""
    with replacing(folder / FIGURE) as file:
        file.write(png)
