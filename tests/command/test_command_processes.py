import socket
import sys
from pathlib import Path

import pytest
import torch

from torch_engsf._commands import RunFolder, compose, run
from torch_engsf._execution.ranks import Ranks

RUN = "model=lorenz63 interval=0.02 dtype=float64 cycles=4 log.every=2 lag=1"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
# Rank 1 dies in its second segment.
DYING = """
import os
from torch_engsf._execution.shard import Shard
from torch_engsf.run import main
propose = Shard.propose
if os.environ["RANK"] == "1":
    Shard.propose = lambda shard, last: os._exit(9) if last > 2 else propose(shard, last)
main()
"""


@pytest.fixture
def port(device):
    """A free port on loopback, for two ranks."""
    if device.type == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("two ranks need two GPUs")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def succeed(process):
    output, _ = process.communicate(timeout=600)
    assert process.returncode == 0, output
    return output


@pytest.mark.parametrize(("batch", "size"), [(1, 1), (5, 2), (2, 5), (64, 8)])
def test_shards_cover_the_batch_evenly(batch, size):
    shards = [Ranks(rank, size).shard(batch) for rank in range(size)]
    assert [run for shard in shards for run in shard] == list(range(batch))
    assert max(map(len, shards)) - min(map(len, shards)) <= 1


def test_torchrun_gives_the_results_of_one_process(python, port, quick, finished, assert_same):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    # In this sweep the seeds divide unevenly, then are fewer than the ranks.
    sweep = ["--multirun", *quick, *RUN.split(), "batch=3,1"]
    output = succeed(python(*launcher, "-m", "torch_engsf.run", *sweep, **LOOPBACK))
    assert output.count("run-cycles per second") == 2
    (folder,) = Path("runs").iterdir()
    for job, batch in enumerate((3, 1)):
        assert_same(RunFolder(folder / str(job)), finished(f"{RUN} batch={batch}"), rtol=1e-9)


def test_a_dead_rank_is_an_error_and_one_process_resumes(
    python, port, quick, finished, assert_same
):
    arguments = [*quick, *RUN.split(), "batch=3", "checkpoint.seconds=0"]
    arguments.append("hydra.run.dir=runs/${now:%S_%f}")
    ranks = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, **LOOPBACK}
    # Without torchrun, which would itself end the survivor.
    leader, other = (
        python("-c", DYING, *arguments, RANK=rank, LOCAL_RANK=rank, **ranks) for rank in "01"
    )
    output, _ = leader.communicate(timeout=600)
    assert (leader.returncode, other.wait()) == (1, 9), output
    assert "Lost contact" in output
    assert "Traceback" not in output
    (folder,) = Path("runs").iterdir()
    run(compose([f"resume={folder}"]))
    assert_same(RunFolder(folder), finished(f"{RUN} batch=3"), rtol=1e-9)


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_each_job_of_a_sweep_gets_its_own_tuned_settings(command, python, quick, launcher):
    arguments = ["--multirun", *quick, "experiment=lorenz96_hard", "filter=letkf", "cycles=1"]
    arguments += ["batch=1", "members=20,400", "hydra.sweep.dir=sweep"]
    if launcher == "basic":
        assert command(*arguments) is None
    else:
        pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
        arguments += [f"hydra/launcher={launcher}"]
        if "device=cpu" not in quick:
            arguments.append("hydra.launcher.gpus_per_node=1")
        succeed(python("-m", "torch_engsf.run", *arguments))
    for job, members in enumerate((20, 400)):
        folder = RunFolder(f"sweep/{job}")
        alone = compose(["experiment=lorenz96_hard", "filter=letkf", f"members={members}"])
        assert folder.config()["filter"] == alone["filter"]
        assert folder.summary()["members"] == members
