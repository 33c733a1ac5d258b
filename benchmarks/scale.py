"""What the command costs on large states, and on large batches."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock


def command(overrides, device):
    """Run the command in a new process; return its summary, wall time and peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*overrides.split(), f"device={device}", f"hydra.run.dir={folder}/run"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "torch_engsf.run", *arguments, "log.console=false"],
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"The command failed on: {overrides}")
        summary = json.loads(Path(folder, "run", "summary.json").read_text())
    return SimpleNamespace(
        rate=summary["run_cycles_per_second"],
        rmse=summary["metrics"]["rmse"]["mean"],
        seconds=time.perf_counter() - start,
        gigabytes=usage.ru_maxrss / 1e6,
    )


def states(device):
    """Time and memory against the state's size."""
    for filter in ("letkf", "local_engsf", "iterated_engsf"):
        for dim in (4_000, 40_000):
            cost = command(
                f"experiment=lorenz96_hard filter={filter} members=40 model.dynamics.dim={dim} "
                "batch=1 cycles=10 burn_in=0 log.figures=false",
                device,
            )
            print(f"{filter}, m = {dim:,}: {1 / cost.rate:.3f} s a cycle, {cost.gigabytes:.2f} GB")


def million(device):
    """The arctan case up to a million variables, with everything that the command does."""
    for dim in (10**4, 10**5, 10**6):
        cost = command(f"experiment=lorenz96_arctan model.dynamics.dim={dim}", device)
        print(
            f"m = {dim:,}: {cost.seconds:.0f} s in all, {1e6 / cost.rate / dim:.1f} µs a variable "
            f"and cycle, {cost.gigabytes:.2f} GB, RMSE {cost.rmse:.4f}",
            flush=True,
        )


def ocean(device):
    """One run of the ocean with each filter, after a spin-up into an empty cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TORCH_ENGSF_CACHE=cache),
    ):
        first = command("experiment=quasi_geostrophic cycles=1 burn_in=0", device)
        print(f"the spin-up and one cycle: {first.seconds:.0f} s")
        for filter in ("letkf", "local_engsf", "iterated_engsf"):
            cost = command(f"experiment=quasi_geostrophic filter={filter}", device)
            print(f"{filter}: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB, RMSE {cost.rmse:.3f}")


def seeds(device):
    """A batch that runs in chunks."""
    cost = command("model=lorenz63 filter=engsf batch=10000 keep=[]", device)
    print(
        f"10,000 seeds of Example 3: {cost.seconds:.0f} s, {cost.rate:,.0f}/s, "
        f"{cost.gigabytes:.2f} GB, RMSE {cost.rmse:.3f}"
    )


STUDIES = {study.__name__: study for study in (states, million, ocean, seeds)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    for name in arguments.studies:
        STUDIES[name](arguments.device)
