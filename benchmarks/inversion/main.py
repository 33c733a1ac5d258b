"""Race `invert` against `iterative_ensemble_smoother`, from the same members and data."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from task import NOISE, image

import torch_engsf as te

HERE = Path(__file__).parent


def write_problems(path, arguments, seed, count):
    """For each seed a true field, its image, and the prior's members."""
    grid = te.Positions.grid((arguments.side, arguments.side))
    prior = te.GaussianField(np.array(0.0), grid, 0.5, arguments.side / 3, "matern52")
    survey = te.Observation(te.NumPyFunction(lambda x, t: image(x)), NOISE)
    world = te.StateSpaceModel(te.Linear(1.0), survey, prior)
    truth, y = te.simulate(world, [0.0], batch=count, seed=seed)
    state = te.initial_state(world, te.EnKF(), members=arguments.members, batch=count, seed=seed)
    np.savez(path, members=state.ensemble.contiguous(), y=y[:, 0], truth=truth[:, 0])


def measure(python, script, path, settings):
    """For each seed: the RMSE, the spread, all seconds, and those outside the forward model."""
    command = [python, HERE / script, path, json.dumps(settings)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return np.array(json.loads(output.splitlines()[-1]))


def tuned_peer(path, arguments):
    """The peer's settings with the least error on seeds from 1000. Ours has none to tune."""
    write_problems(path, arguments, 1000, 2)
    candidates = [
        {"passes": arguments.passes, "growth": growth, "truncation": truncation}
        for growth, truncation in itertools.product([1, 2, 4], [0.99, 1.0])
    ]
    return min(
        candidates, key=lambda c: measure(arguments.peers, "with_ies.py", path, c)[:, 0].mean()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has the peer")
    parser.add_argument("--side", type=int, default=128, help="cells along each edge; even")
    parser.add_argument("--members", type=int, default=200)
    parser.add_argument("--passes", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problems.npz"
        settings = tuned_peer(path, arguments)
        write_problems(path, arguments, 0, arguments.seeds)
        contenders = {
            "iterative_ensemble_smoother": (arguments.peers, "with_ies.py", path, settings),
            "`invert`": (sys.executable, "with_torch_engsf.py", path, {"passes": arguments.passes}),
        }
        # They take turns, so that a busy spell slows them alike: (rounds, contenders, seeds, 4).
        scores = np.array(
            [[measure(*c) for c in contenders.values()] for _ in range(arguments.rounds)]
        )
    print(f"The peer's tuned settings: {settings}\n")
    print("| inversion | RMSE | spread | seconds | without the forward model | × the peer |")
    print("|---|--:|--:|--:|--:|--:|")
    seconds = np.median(scores[..., 2:], axis=2)
    for index, name in enumerate(contenders):
        errors, spreads = scores[0, index, :, :2].T
        total, own = np.median(seconds[:, index], axis=0)
        ratios = seconds[:, 0, 0] / seconds[:, index, 0]
        ratio = f"**{np.median(ratios):.1f}** ({ratios.min():.1f}–{ratios.max():.1f})"
        print(
            f"| {name} | {errors.mean():.3f} ± {errors.std(ddof=1) / len(errors) ** 0.5:.3f} "
            f"| {spreads.mean():.3f} | {total:.2f} | {own:.2f} | {ratio if index else ''} |"
        )


if __name__ == "__main__":
    main()
