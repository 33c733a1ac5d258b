"""How a contender, in a process and environment of its own, gets its task and reports back."""

import json
import multiprocessing
import os
import re
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

REPEATS = 3


def read_task():
    """The problem's settings, its `truth` and `y` `(batch, T, ·)`, and the contender's options."""
    folder, options = Path(sys.argv[1]), json.loads(sys.argv[2])
    problem = json.loads((folder / "problem.json").read_text())
    return SimpleNamespace(**problem, **np.load(folder / "data.npz"), **options)


def timed(function):
    """`function()` and the seconds it took."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def peak_megabytes():
    """The peak resident memory of this process and its workers, as Linux records it."""
    pids = [os.getpid(), *(child.pid for child in multiprocessing.active_children())]
    statuses = [Path(f"/proc/{pid}/status").read_text() for pid in pids]
    return sum(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) / 1e3


def report(task, run, compile_seconds=0.0, repeats=REPEATS):
    """Time `run`, which returns the analysis means `(batch, T, m)`, and print one line of JSON."""
    means, seconds = zip(*(timed(run) for _ in range(repeats)), strict=True)
    errors = np.sqrt(np.square(means[0] - task.truth).mean(-1))[:, task.burn_in :]
    result = {
        "rate": task.y.shape[0] * task.y.shape[1] / np.median(seconds),
        "rmse": float(errors.mean()),
        "compile_seconds": compile_seconds,
        "peak_megabytes": peak_megabytes(),
    }
    print(json.dumps(result))
