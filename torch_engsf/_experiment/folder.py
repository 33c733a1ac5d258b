"""A run's folder: its files, and who may write them."""

import itertools
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from torch_engsf._errors import InputError
from torch_engsf._experiment.carry import Arrays
from torch_engsf._experiment.config import Config

FORMAT = 1  # of every file in the folder


class RunFolder:
    """The files of the run in `path`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config_file = self.path / "config.yaml"
        self.summary_file = self.path / "summary.json"
        self.results_file = self.path / "results.npz"
        self.estimates_file = self.path / "estimates.csv"
        self.checkpoint_file = self.path / "checkpoint.npz"
        self.history_folder = self.path / "history"
        self._lock_file = self.path / ".lock"

    def config(self) -> Config:
        """The run's resolved config."""
        if not self.config_file.is_file():
            raise InputError(f"{self.path} holds no run; give a folder that has a config.yaml.")
        with reading(self.config_file):
            config: Config = yaml.safe_load(self.config_file.read_text("utf-8"))
            check_format(config.pop("format"), self.config_file)
        return config

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, once the run is finished."""
        if not self.summary_file.is_file():
            self.config()
            raise self._unfinished()
        with reading(self.summary_file):
            summary: dict[str, Any] = json.loads(self.summary_file.read_text("utf-8"))
            check_format(summary["format"], self.summary_file)
            if summary["cycles"] != self.config()["cycles"]:  # it is being extended
                raise self._unfinished()
        return summary

    def results(self, *names: str) -> Arrays:
        """The named arrays of `results.npz`, or all of them."""
        self.summary()
        with reading(self.results_file), np.load(self.results_file, allow_pickle=False) as file:
            if missing := set(names) - set(file.files):
                raise InputError(f"{self.path} has no {missing.pop()}; name it in keep=.")
            return {name: file[name] for name in names or file.files}

    def write_config(self, config: Config) -> None:
        """Save `config`, which marks the folder as taken."""
        text = yaml.safe_dump({"format": FORMAT} | config, sort_keys=False, allow_unicode=True)
        with replacing(self.config_file) as file:
            file.write(text.encode())

    @property
    def is_taken(self) -> bool:
        """Whether a new run would overwrite something."""
        ours = (self.config_file, self.summary_file, self.results_file, self.estimates_file)
        return any(path.exists() for path in (*ours, self.checkpoint_file, self.history_folder))

    def try_lock(self) -> FileLock | None:
        """Become the only writer, until the lock is released or the process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._lock_file)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return None
        return lock

    def abandon(self) -> None:
        """Undo the claim of a new run that could not start."""
        self.config_file.unlink(missing_ok=True)
        self._lock_file.unlink(missing_ok=True)
        shutil.rmtree(self.history_folder, ignore_errors=True)

    def _unfinished(self) -> InputError:
        return InputError(f"The run in {self.path} is unfinished; give resume={self.path}.")


@contextmanager
def claim(path: Path, *, resuming: bool, may_rename: bool) -> Iterator[RunFolder]:
    """Hold the folder `path` or, if that is another run's and `may_rename`, one named like it."""
    for attempt in itertools.count(1):
        folder = RunFolder(path if attempt == 1 else f"{path}-{attempt}")
        lock = folder.try_lock() if resuming or not folder.is_taken else None
        if lock is not None:
            try:
                if resuming or not folder.is_taken:
                    yield folder
                    return
            finally:
                lock.release()
        if resuming:
            raise InputError(f"Another process is running in {path}. Wait for it, or stop it.")
        if not may_rename:
            raise InputError(
                f"{path} already holds a run's files. Give another hydra.run.dir, or "
                f"resume={path} to continue that run."
            )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report any failure to make sense of `path` as damage."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zip, NumPy, JSON and YAML each fail in many ways
        raise damaged(path, type(error).__name__) from error


def damaged(path: Path, sign: str) -> InputError:
    """The error for a file of a run that cannot be used."""
    return InputError(
        f"{path} is damaged ({sign}). Nothing was changed. Restore it from a copy, or start the "
        "run again in a new folder."
    )


def check_format(found: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, but this release reads up to {FORMAT}. Upgrade "
            "torch_engsf."
        )
