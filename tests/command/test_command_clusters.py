"""What schedulers and shared file systems do to a run."""

import errno
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch

from torch_engsf import InputError
from torch_engsf._commands import RunFolder, build, compose, run
from torch_engsf._execution import ranks
from torch_engsf._storage import claiming
from torch_engsf._storage.locks import OWNER_FILE, try_lock

SMALL = "model=linear cycles=2 batch=1"
# Notes each step, and in one of them does what Slurm does before it requeues a job.
PREEMPTED = """
import os, pathlib, signal
import torch_engsf as te

def build(signals):
    def step(x, t):
        with open("steps", "a") as file:
            print(int(t), file=file)
        if signals and t in (2, 6) and not pathlib.Path(f"sent{int(t)}").exists():
            pathlib.Path(f"sent{int(t)}").touch()
            os.kill(os.getpid(), signal.SIGTERM if t == 2 else signal.SIGUSR2)
        return 0.9 * x

    return te.StateSpaceModel(te.Map(step, 0.1), te.Observation(), te.Gaussian([0.0], 1.0))
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no flock or SIGUSR2")


def test_a_requeued_job_resumes_its_own_folder(python, command, quick, assert_same):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    Path("model").mkdir()
    Path("preempted.py").write_text(PREEMPTED)
    Path("model/mine.yaml").write_text("_target_: preempted.build\nsignals: true")
    arguments = ["--config-dir", ".", *quick, "device=cpu", "model=mine", "cycles=8", "log.every=2"]
    process = python("-m", "torch_engsf.run", "-m", *arguments, "hydra/launcher=submitit_local")
    output, _ = process.communicate(timeout=600)
    assert process.returncode == 0, output
    (folder,) = Path().glob("runs/*/[0-9]*")
    steps = [int(step) for step in Path("steps").read_text().split()]
    assert Path("sent6").exists()
    assert min(steps[steps.index(6) :]) == 6
    assert command(*arguments, "model.signals=false", "hydra.run.dir=whole") is None
    assert_same(RunFolder(folder), RunFolder("whole"))


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", refuse)


def test_without_flock_a_folder_still_has_one_writer(no_flock, command, quick):
    assert command(*quick, *SMALL.split()) is None
    (path,) = Path("runs").iterdir()
    release = try_lock(path)
    with pytest.raises(InputError, match="Another process"):
        run(compose([f"resume={path}"]))
    release()
    assert run(compose([f"resume={path}", "cycles=3"]))["cycles"] == 3


def test_without_flock_a_dead_writer_does_not_block(no_flock, tmp_path):
    owner = tmp_path / OWNER_FILE
    owner.write_text(f"{socket.gethostname()}\n{2**22 + 1}\n")
    assert try_lock(tmp_path) is not None
    owner.write_text("elsewhere\n1\n77_0")
    assert try_lock(tmp_path, job="78_0") is None
    assert try_lock(tmp_path, job="77_0") is not None


def test_a_lock_is_released_before_it_is_deleted(monkeypatch):
    events, unlink = [], Path.unlink
    monkeypatch.setattr(claiming, "try_lock", lambda *_: lambda: events.append("released"))
    monkeypatch.setattr(Path, "unlink", lambda p, **k: events.append(p.name) or unlink(p, **k))
    with pytest.raises(ZeroDivisionError), claiming.claim_new(Path("out"), may_rename=False):
        raise ZeroDivisionError
    assert events[-2:] == ["released", ".lock"]
    assert not Path("out").exists()


@pytest.mark.parametrize("fails", [False, True])
def test_ranks_talk_through_gloo_and_part_only_after_success(monkeypatch, fails):
    backends, at_exit = [], []
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(ranks.dist, "init_process_group", lambda name, **_: backends.append(name))
    monkeypatch.setattr(ranks.dist, "get_rank", lambda: 0)
    monkeypatch.setattr(ranks.dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(ranks.atexit, "register", at_exit.append)
    monkeypatch.setattr(ranks.atexit, "unregister", at_exit.remove)
    with suppress(ZeroDivisionError), ranks.meeting(torch.device("cuda", 0)):
        if fails:
            raise ZeroDivisionError
    assert (backends, len(at_exit)) == (["gloo"], 0 if fails else 1)


def test_no_float64_of_a_files_errors_reaches_mps(monkeypatch):
    Path("mine.csv").write_text("year,volume,sd\n1,900,5\n2,950,7\n")
    experiment = build(
        compose(["experiment=nile", "data.path=mine.csv", "data.sd=sd", "device=cpu"])
    )
    moves = []
    monkeypatch.setattr(torch.nn.Module, "to", lambda module, *to: moves.append(to) or module)
    experiment.source.with_own_noise(experiment.model, slice(None), torch.device("mps"))
    assert moves == [(torch.device("mps"), torch.float32)]
