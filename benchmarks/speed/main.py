"""Time us beside cuthbert and DAPPER on the same observations. `make bench` runs this."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_engsf._experiment import build, compose, run

HERE = Path(__file__).parent


class Contender(NamedTuple):
    name: str
    script: str
    options: dict


def ours(filter):
    return Contender(f"`{filter}`", "with_torch_engsf.py", {"filter": filter})


def dapper(method, **settings):
    options = {"method": method, "settings": settings}
    return Contender(f"DAPPER {method}", "with_dapper.py", options)


CUTHBERT = Contender("cuthbert EnKF", "with_cuthbert.py", {})
HARD = "experiment=lorenz96_hard members=40 batch=16 cycles=150"

# Each problem's overrides, the peer, and our filters. DAPPER has its own published settings.
RACES = {
    "lorenz95": ("model=lorenz95 members=100 batch=64 cycles=100", CUTHBERT, ["enkf", "engsf"]),
    "lorenz63": ("model=lorenz63 members=200 batch=256 cycles=40", CUTHBERT, ["enkf", "engsf"]),
    "single": (
        "model=lorenz95 members=100 batch=1 cycles=500",
        dapper("EnKF", upd_a="PertObs"),
        ["enkf", "engsf"],
    ),
    "local": (HARD, dapper("LETKF", loc_rad=4, infl=1.1, rot=True), ["letkf", "local_engsf"]),
    "iterated": (HARD, dapper("iEnKS", upd_a="Sqrt", infl=1.1, Lag=2), ["iterated_engsf"]),
}


def write_problem(overrides, folder):
    """Simulate once, and describe the problem in terms that any library can take."""
    quiet = ["log.console=false", "log.figures=false", "log.tensorboard=false", "compile=false"]
    config = compose([*overrides, *quiet, "filter=enkf", "keep=[truth,y]", "device=cpu"])
    run(config | {"members": 10}, folder / "twin")
    with np.load(folder / "twin" / "results.npz") as results:
        np.savez(folder / "data.npz", truth=results["truth"], y=results["y"])
    experiment = build(config)
    model, settings = experiment.model, config["model"]
    problem = {
        "overrides": overrides,
        "system": type(model.dynamics).__name__,
        "dt": model.dynamics.dt,
        "steps": round(config["interval"] / model.dynamics.dt),
        "model_noise": settings["dynamics"]["noise"],
        "observed": experiment.observed_variables(),
        "observation_noise": settings["observation"]["noise"],
        "prior_mean": model.prior.mean.tensor.tolist(),
        "prior_variance": settings["prior"]["cov"],
        "members": config["members"],
        "burn_in": config["burn_in"],
    }
    (folder / "problem.json").write_text(json.dumps(problem))


def measure(contender, folder, arguments):
    python = sys.executable if "filter" in contender.options else arguments.peers
    options = json.dumps(contender.options | {"device": arguments.device})
    # An empty cache, so that every compile time is a cold one.
    cold = {} if arguments.warm else {"TORCHINDUCTOR_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    output = subprocess.run(
        [python, HERE / contender.script, folder, options],
        env=os.environ | {"MPLBACKEND": "agg"} | cold,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has cuthbert and DAPPER")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--races", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--warm", action="store_true", help="use torch's usual compile cache")
    arguments = parser.parse_args()
    print("| race | filter | run-cycles/s | × the peer | RMSE | compile, s | peak host MB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for race in arguments.races:
        overrides, peer, filters = RACES[race]
        with tempfile.TemporaryDirectory() as name:
            write_problem(overrides.split(), Path(name))
            reference = None
            for contender in [peer, *map(ours, filters)]:
                result = measure(contender, Path(name), arguments)
                reference = reference or result["rate"]
                print(
                    f"| {race} | {contender.name} | {result['rate']:,.0f} "
                    f"| {result['rate'] / reference:.1f} | {result['rmse']:.2f} "
                    f"| {result['compile_seconds']:.0f} | {result['peak_megabytes']:,.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
