"""What the command costs: compiling, metrics, large states and large batches."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import torch_engsf as te
from torch_engsf._commands import build, compose, run
from torch_engsf._commands.recording import Recording

PAPER = "model=lorenz95 filter=engsf"


def command(overrides, device, cache=None):
    """Run the command in a new process; return its summary, wall time and peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*overrides.split(), f"device={device}", f"hydra.run.dir={folder}/run"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "torch_engsf.run", *arguments, "log.console=false"],
            env=os.environ | ({"TORCHINDUCTOR_CACHE_DIR": cache} if cache else {}),
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"The command failed on: {overrides}")
        summary = json.loads(Path(folder, "run", "summary.json").read_text())
    return SimpleNamespace(
        rate=summary["run_cycles_per_second"],
        compiling=summary["compile_seconds"],
        rmse=summary["metrics"]["rmse"]["mean"],
        seconds=time.perf_counter() - start,
        gigabytes=usage.ru_maxrss / 1e6,
    )


def starts(device):
    """A first start, and the compiled path cold, warm and against the eager one."""
    first = command(PAPER, device)
    print(f"Example 4, 8 seeds: {first.seconds:.0f} s in all, RMSE {first.rmse:.2f}")
    with tempfile.TemporaryDirectory() as cache:
        cold = command(f"{PAPER} batch=64 cycles=100 compile=true", device, cache)
        rates = []
        for _ in range(3):
            warm = command(f"{PAPER} batch=64 cycles=400 seed=64 compile=true", device, cache)
            eager = command(f"{PAPER} batch=64 cycles=100 compile=false", device)
            rates.append((warm.rate, warm.rate / eager.rate))
    print(
        f"compiling: {cold.compiling:.0f} s cold, {warm.compiling:.0f} s with new seed and cycles"
    )
    rate, ratio = np.median(rates, axis=0)
    print(f"batch 64: {rate:,.0f}/s compiled, {ratio:.1f} × eager")


def metrics(device):
    """The share of the loop that scores and TensorBoard take, from alternating runs."""
    for batch, cycles in ((64, 50), (1, 500)):
        overrides = f"{PAPER} batch={batch} cycles={cycles} device={device}"
        experiment = build(compose(overrides.split()))
        model, times = experiment.model, experiment.times()
        truth, y = te.simulate(model, times, batch=batch)
        seconds = []
        for options in [{}, {"truth": truth, "keep": ["mean", "std", "path"]}] * 10:
            start = time.perf_counter()
            te.assimilate(model, experiment.filter, y, times, compile=True, **options).mean.cpu()
            seconds.append(time.perf_counter() - start)
        bare, scored = np.reshape(seconds[2:], (-1, 2)).T  # the first pair compiles
        print(
            f"batch {batch}: scores take {np.median(1 - bare / scored):.0%} of assimilate, and "
            f"TensorBoard and the history {logging_share(overrides):.0%} of the command's loop"
        )


def logging_share(overrides):
    spent, record = [], Recording.record

    def timed_record(*arguments):
        start = time.perf_counter()
        record(*arguments)
        spent.append(time.perf_counter() - start)

    config = compose([*overrides.split(), "cycles=500", "compile=true", "log.console=false"])
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Recording, "record", timed_record),
    ):
        summary = run(config, Path(folder, "run"))
    return sum(spent) * summary["run_cycles_per_second"] / (config["batch"] * config["cycles"])


def states(device):
    """Time and memory against the state's size."""
    for filter in ("letkf", "local_engsf", "iterated_engsf"):
        for dim in (4_000, 40_000):
            cost = command(
                f"experiment=lorenz96_hard filter={filter} members=40 model.dynamics.dim={dim} "
                "batch=1 cycles=5 burn_in=0 compile=false log.figures=false",
                device,
            )
            print(f"{filter}, m = {dim:,}: {1 / cost.rate:.2f} s a cycle, {cost.gigabytes:.2f} GB")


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


# `metrics` is last: it makes this process large, and a child's peak memory starts at its parent's.
STUDIES = {study.__name__: study for study in (starts, states, million, ocean, seeds, metrics)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", te.FilterWarning)
    for name in arguments.studies:
        STUDIES[name](arguments.device)
