"""Which folder a run may write, and what is left of it if the run cannot start."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch_engsf._errors import InputError
from torch_engsf._storage.folder import RunFolder
from torch_engsf._storage.locks import LOCK_FILE, OWNER_FILE, try_lock


@contextmanager
def claim_new(path: Path, *, may_rename: bool, job: str | None = None) -> Iterator[RunFolder]:
    """Hold the folder `path` or, if that is another run's and `may_rename`, one named like it.

    An error before the first checkpoint leaves nothing behind.
    """
    for folder in _named_like(path):
        made = [part for part in (folder.path, *folder.path.parents) if not part.exists()]
        folder.path.mkdir(parents=True, exist_ok=True)
        release = None if folder.is_taken else try_lock(folder.path, job)
        if release is not None and folder.is_taken:  # by a run that ended just now
            release()
        elif release is not None:
            break
        if not may_rename:
            raise InputError(
                f"{path} already holds a run's files. Give another hydra.run.dir, or "
                f"resume={path} to continue that run."
            )
    assert release is not None
    try:
        yield folder
    except Exception:
        if not folder.checkpoint_file.exists():
            folder.abandon()
        raise
    finally:
        release()  # first, as Windows cannot delete a lock that is held
        if not folder.is_taken:
            with suppress(OSError):
                (folder.path / LOCK_FILE).unlink(missing_ok=True)
                for part in made:
                    part.rmdir()


@contextmanager
def claim_existing(path: Path, job: str | None = None) -> Iterator[RunFolder]:
    """Hold the folder of a run that is resumed."""
    release = try_lock(path, job)
    if release is None:
        owner = path / OWNER_FILE
        hint = f" If it was killed on another machine, delete {owner}." if owner.exists() else ""
        raise InputError(f"Another process is running in {path}. Wait for it, or stop it.{hint}")
    try:
        yield RunFolder(path)
    finally:
        release()


def folder_of_job(path: Path, job: str) -> Path | None:
    """The folder that `job` began to write before it was requeued, if any."""
    for folder in itertools.takewhile(lambda folder: folder.is_taken, _named_like(path)):
        with suppress(InputError):
            if folder.config().get("job") == job:
                return folder.path
    return None


def _named_like(path: Path) -> Iterator[RunFolder]:
    yield RunFolder(path)
    for number in itertools.count(2):
        yield RunFolder(f"{path}-{number}")
