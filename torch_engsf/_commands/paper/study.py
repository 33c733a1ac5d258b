"""An example's folder, which keeps every computed array so that nothing is computed twice."""

import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_engsf._commands.comparison.fingerprint import fingerprint
from torch_engsf._errors import InputError
from torch_engsf._execution.arrays import Arrays
from torch_engsf._setup.config import Config
from torch_engsf._storage.files import reading, replacing
from torch_engsf._storage.formats import spelt_as_format_1


class Study:
    """One example's `settings`, with `seed` and `device`, and its `folder`."""

    def __init__(self, settings: Config, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self._settings_file = folder / "settings.json"
        if self._settings_file.exists():
            with reading(self._settings_file):
                saved = json.loads(self._settings_file.read_text("utf-8"))
                changed = [key for key in saved if saved[key] != settings.get(key)]
            if changed:
                raise InputError(
                    f"{folder} holds results for {changed[0]}={saved[changed[0]]}, not "
                    f"{settings.get(changed[0])}. Give the same settings, or another hydra.run.dir."
                )

    def remember(self, name: str, recipe: Mapping[str, Any], make: Callable[[], Arrays]) -> Arrays:
        """What `make` gives, or gave before for the same `name` and `recipe`."""
        path = self.folder / "numbers" / f"{name}_{fingerprint(spelt_as_format_1(recipe))}.npz"
        if not path.exists():
            print(f"{self.folder.name}: {name}", file=sys.stderr, flush=True)
            arrays: dict[str, Any] = make()
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._settings_file) as stream:
                stream.write(json.dumps(self.settings, indent=2).encode() + b"\n")
            with replacing(path) as stream:
                np.savez(stream, **arrays)
        with reading(path), np.load(path, allow_pickle=False) as file:
            return dict(file)
