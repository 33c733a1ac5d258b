"""One writer for each folder, also where the file system has no locks."""

import os
import socket
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

LOCK_FILE = ".lock"
OWNER_FILE = ".owner"  # stands in for the lock: it names the process that writes


def try_lock(folder: Path, job: str | None = None) -> Callable[[], None] | None:
    """Become the only writer of `folder`, and get what ends that; None if there is another.

    Args:
        folder: it must exist.
        job: the scheduler's name for this process, which it runs only once at a time.
    """
    if not _has_locks(folder):
        return _try_to_own(folder / OWNER_FILE, job)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock.release


def _has_locks(folder: Path) -> bool:
    """Some releases of filelock take a file system that refuses `flock` for a rival."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _try_to_own(path: Path, job: str | None) -> Callable[[], None] | None:
    with suppress(OSError, ValueError):
        host, process, its_job = path.read_text("utf-8").split("\n")
        has_died = host == socket.gethostname() and not psutil.pid_exists(int(process))
        if has_died or its_job == job:
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{socket.gethostname()}\n{os.getpid()}\n{job or ''}")
    except FileExistsError:
        return None
    return lambda: path.unlink(missing_ok=True)
