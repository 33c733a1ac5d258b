import errno
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from torch_engsf import InputError
from torch_engsf._commands import RunFolder, compose, run
from torch_engsf._execution.shard import Shard
from torch_engsf._storage.checkpoint import load_checkpoint
from torch_engsf._storage.locks import try_lock

RUN = (
    "model=lorenz63 interval=0.02 filter=local_engsf filter.inflation=adaptive batch=3 chunk=2 "
    "lag=1 cycles=6 burn_in=3 log.every=2"
)
# Ends the process, with no cleaning up, in the given call of the given function.
KILLED_IN = """
import os, pydoc, signal, sys
from torch_engsf.run import main
owner, name, calls = pydoc.locate(sys.argv.pop(1)), sys.argv.pop(1), [int(sys.argv.pop(1))]
original = getattr(owner, name)
def fatal(*arguments, **options):
    calls[0] -= 1
    if calls[0] == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments, **options)
setattr(owner, name, fatal)
main()
"""


@pytest.fixture(scope="module")
def whole(quick, tmp_path_factory):
    folder = RunFolder(tmp_path_factory.mktemp("whole"))
    run(compose([*quick, *RUN.split()]), folder.path)
    return folder


@pytest.fixture
def copied(whole):
    return RunFolder(shutil.copytree(whole.path, "copy"))


def resume(folder, *overrides):
    return run(compose([f"resume={folder.path}", *overrides]))


def contents(folder):
    return {path: path.read_bytes() for path in folder.path.rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    "moment",
    [
        "torch_engsf._commands.recording.Recording save 1",
        "numpy savez 3",
        "torch_engsf._reports.console.Console show_progress 3",
    ],
    ids=["before any checkpoint", "in a checkpoint", "past a checkpoint"],
)
def test_resume_after_kill_9(python, command, quick, whole, assert_same, logged, moment):
    arguments = [*quick, *RUN.split(), "checkpoint.seconds=0", "hydra.run.dir=out"]
    process = python("-c", KILLED_IN, *moment.split(), *arguments)
    output, _ = process.communicate()
    assert process.returncode == -signal.SIGKILL, output
    with pytest.raises(InputError, match="unfinished"):
        RunFolder("out").summary()
    assert command("resume=out") is None
    assert_same(RunFolder("out"), whole)
    assert logged(RunFolder("out")) == logged(whole)
    assert not list(Path().glob("runs/*"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_last_whole_segment(
    command, quick, whole, assert_same, logged, monkeypatch, capsys, number
):
    propose, handler = Shard.propose, signal.getsignal(number)

    def interrupted(shard, last):
        reports = propose(shard, last)
        if last == 4:
            signal.raise_signal(number)
        return reports

    with monkeypatch.context() as patch:
        patch.setattr(Shard, "propose", interrupted)
        assert command(*quick, *RUN.split(), "hydra.run.dir=out") == 128 + number
    assert "resume=" in capsys.readouterr().err
    assert signal.getsignal(number) is handler
    assert load_checkpoint(RunFolder("out")).progress.cycle == 3
    assert command(*quick, *RUN.split(), "resume=out") is None  # the same line is no conflict
    assert_same(RunFolder("out"), whole)
    assert logged(RunFolder("out")) == logged(whole)


@pytest.mark.parametrize("first", [2, 4], ids=["within the burn-in", "after it"])
def test_a_finished_run_is_extended(finished, whole, assert_same, logged, first):
    folder = finished(f"{RUN} cycles={first}")
    resume(folder, "cycles=6")
    resume(folder)
    assert_same(folder, whole)
    assert logged(folder) == logged(whole)
    assert folder.summary()["warnings"] == whole.summary()["warnings"]


@pytest.mark.parametrize("kernels", ["auto", "false"])
def test_a_window_of_cycles_is_carried_across_a_stop(finished, assert_same, kernels):
    windowed = f"{RUN} filter=iterated_engsf filter.window=3 filter.forecasts=3 kernels={kernels}"
    folder = finished(f"{windowed} cycles=1")
    resume(folder, "cycles=4")
    resume(folder, "cycles=6")
    assert_same(folder, finished(windowed))


def test_the_chunk_may_change(finished, whole, assert_same):
    folder = finished(f"{RUN} dtype=float64 cycles=3")
    resume(folder, "cycles=6", "chunk=1")
    assert_same(folder, finished(f"{RUN} dtype=float64"), rtol=1e-9)


@pytest.mark.parametrize(
    "override", ["members=11", "filter=enkf", "seed=1", "filter.inflation=2", "cycles=5"]
)
def test_a_conflict_is_refused(copied, override):
    before = contents(copied)
    with pytest.raises(InputError, match=override.partition("=")[0]):
        resume(copied, override)
    assert contents(copied) == before


def flip(data):
    middle = len(data) // 2
    return (
        data[:middle]
        + bytes(byte ^ 255 for byte in data[middle : middle + 90])
        + data[middle + 90 :]
    )


@pytest.mark.parametrize(
    ("name", "spoil", "advice"),
    [
        ("checkpoint.npz", lambda data: data[:-40], "damaged"),
        ("checkpoint.npz", lambda data: b"", "damaged"),
        ("checkpoint.npz", flip, "damaged"),
        ("checkpoint.npz", None, "missing"),
        ("history/mean.bin", flip, "checksum"),
        ("history/std.bin", lambda data: data[:-1], "cut short"),
        ("config.yaml", lambda data: data[:100], "damaged"),
        ("config.yaml", lambda data: data.replace(b"seed: 0", b"seed: 1"), "conflicts"),
        ("config.yaml", lambda data: data.replace(b"format: ", b"format: 9", 1), "Upgrade"),
    ],
)
def test_damage_is_named_and_nothing_is_destroyed(copied, name, spoil, advice):
    path = copied.path / name
    if spoil is None:
        path.unlink()
    else:
        path.write_bytes(spoil(path.read_bytes()))
    before = contents(copied)
    with pytest.raises(InputError, match=advice):
        resume(copied, "cycles=8")
    assert contents(copied) == before


def test_a_checkpoint_is_never_unpickled(copied):
    class Marker:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    np.savez(copied.checkpoint_file, progress=np.array([Marker()]))
    with pytest.raises(InputError, match="damaged"):
        resume(copied)
    assert not Path("unpickled").exists()


def test_a_full_disk_loses_nothing(finished, whole, assert_same, logged, monkeypatch):
    def full(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = finished(f"{RUN} cycles=4")
    saved = [path.read_bytes() for path in (folder.checkpoint_file, folder.results_file)]
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"no room.*resume="):
        patch.setattr(np, "savez", full)
        resume(folder, "cycles=6")
    assert saved == [path.read_bytes() for path in (folder.checkpoint_file, folder.results_file)]
    resume(folder)
    assert_same(folder, whole)
    assert logged(folder) == logged(whole)


def test_a_new_run_never_overwrites(command, quick, copied):
    before, small = contents(copied), [*quick, "model=linear", "cycles=1"]
    same_second = "${now:copy}"
    assert "already holds" in command(*small, f"hydra.run.dir={copied.path}")
    assert command(*small, f"hydra.run.dir={same_second}") is None
    assert RunFolder("copy-2").summary()["model"] == "linear"
    assert contents(copied) == before


def test_a_running_run_cannot_be_resumed(copied):
    release = try_lock(copied.path)
    with pytest.raises(InputError, match="Another process"):
        resume(copied)
    release()
