"""Time us beside other libraries on the same observations. `make bench` runs this."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import small_models

from torch_engsf._commands import build, compose, run

HERE = Path(__file__).parent


class Contender(NamedTuple):
    name: str
    script: str
    options: dict


def ours(filter):
    return Contender(f"`{filter}`", "with_torch_engsf.py", {"filter": filter})


def typed(filter):
    options = {"filter": filter, "typed": True}
    return Contender(f"`{filter}`, the model typed as an `ODE`", "with_torch_engsf.py", options)


def command(batch):
    overrides = f"model=lorenz95 filter=engsf batch={batch}"
    return Contender(f"the command, batch {batch}", "with_command.py", {"command": overrides})


def dapper(method, **settings):
    options = {"method": method, "settings": settings}
    return Contender(f"DAPPER {method}", "with_dapper.py", options)


CUTHBERT = Contender("cuthbert EnKF", "with_cuthbert.py", {})
NEDAS = Contender("NEDAS LETKF", "with_nedas.py", {"radius": 5.0, "block": 1, "inflation": 1.1})
HARD = "experiment=lorenz96_hard members=40 batch=16 cycles=100"
GLOBAL = [ours("enkf"), ours("engsf")]
TYPED = [typed("enkf"), typed("engsf"), ours("engsf")]
AGREEMENT = 0.05  # how far a typed model's RMSE may lie from the peer's

# Each problem's overrides and contenders, the yardstick first. DAPPER has its published settings,
# and NEDAS the domains of our `letkf`.
RACES = {
    "typed": ("model=lorenz95 members=100 batch=64 cycles=30", [CUTHBERT, *TYPED]),
    "typed_single": (
        "model=lorenz95 members=100 batch=1 cycles=500",
        [dapper("EnKF", upd_a="PertObs"), *TYPED],
    ),
    "lorenz95": (
        "model=lorenz95 members=100 batch=64 cycles=60",
        [CUTHBERT, *GLOBAL, command(64), command(8)],
    ),
    "lorenz63": ("model=lorenz63 members=200 batch=256 cycles=12", [CUTHBERT, *GLOBAL]),
    "single": (
        "model=lorenz95 members=100 batch=1 cycles=500",
        [dapper("EnKF", upd_a="PertObs"), *GLOBAL, command(1)],
    ),
    "local": (
        HARD,
        [dapper("LETKF", loc_rad=4, infl=1.1, rot=True), NEDAS, ours("letkf"), ours("local_engsf")],
    ),
    "iterated": (HARD, [dapper("iEnKS", upd_a="Sqrt", infl=1.1, Lag=2), ours("iterated_engsf")]),
}
HEADER = """\
| race | filter | run-cycles/s | × the peer | RMSE | compile, s: cold, warm | peak MB |
|---|---|--:|--:|--:|--:|--:|"""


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
    python = sys.executable if contender.options.keys() & {"filter", "command"} else arguments.peers
    options = json.dumps(
        contender.options | {"device": arguments.device, "compile": arguments.compile}
    )
    # A cache of its own, so that the first round compiles cold and the others start warm.
    cache = folder / f"cache_{contender.options.get('filter')}"
    own_cache = {} if arguments.warm else {"TORCHINDUCTOR_CACHE_DIR": str(cache)}
    output = subprocess.run(
        [python, HERE / contender.script, folder, options],
        env=os.environ | {"MPLBACKEND": "agg"} | own_cache,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    return json.loads(output.splitlines()[-1])


def race(name, arguments):
    """Print a row for each contender. They take turns, so that a busy spell slows them alike."""
    overrides, contenders = RACES[name]
    with tempfile.TemporaryDirectory() as folder:
        write_problem(overrides.split(), Path(folder))
        rounds = [
            [measure(contender, Path(folder), arguments) for contender in contenders]
            for _ in range(arguments.rounds)
        ]
    rates = np.array([[result["rate"] for result in results] for results in rounds])
    for index, contender in enumerate(contenders):
        first, last, ratios = rounds[0][index], rounds[-1][index], rates[:, index] / rates[:, 0]
        ratio = f"**{np.median(ratios):.1f}** ({ratios.min():.1f}–{ratios.max():.1f})"
        print(
            f"| {name} | {contender.name} | {np.median(rates[:, index]):,.0f} "
            f"| {ratio if index else ''} | {first['rmse']:.2f} "
            f"| {first['compile_seconds']:.0f}, {last['compile_seconds']:.0f} "
            f"| {first['peak_megabytes']:,.0f} |",
            flush=True,
        )
        gap = abs(first["rmse"] / rounds[0][0]["rmse"] - 1)
        if contender.options.get("typed") and not gap < AGREEMENT:
            raise SystemExit(f"{name}: the RMSE of {contender.name} is {gap:.0%} off the peer's.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has the peers")
    parser.add_argument("--device", default="cpu")
    names = [*RACES, *small_models.RACES]
    parser.add_argument("--races", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compile", action="store_true", help="time torch.compile instead")
    parser.add_argument("--warm", action="store_true", help="use torch's usual compile cache")
    arguments = parser.parse_args()
    tables = (HEADER, RACES, race), (small_models.HEADER, small_models.RACES, small_models.race)
    for header, races, run_race in tables:
        if chosen := [name for name in arguments.races if name in races]:
            print(f"\n{header}")
        for name in chosen:
            run_race(name, arguments)


if __name__ == "__main__":
    main()
