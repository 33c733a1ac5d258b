"""Learn the two variances of the Nile's flow by gradient ascent through a Gaussian sum filter.

The annual flow at Aswan (Cobb 1978) is a random walk, with steps of variance Q, seen through noise
of variance R. The model is linear, so the result can be judged by the exact likelihood.
"""

import argparse
import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from torch.utils.tensorboard import SummaryWriter

import torch_engsf as te

NILE = te.read_observations(Path(__file__).parents[1] / "conf/data/nile.csv")
PRIOR_MEAN, PRIOR_VARIANCE = 1100.0, 40000.0


def train(steps: int, seed: int, device: str, board: SummaryWriter) -> tuple[float, float]:
    """Q and R, from a start that takes nearly all the noise for real change."""
    q, r = te.LearnableCovariance(50000.0), te.LearnableCovariance(1000.0)
    model = te.StateSpaceModel(
        dynamics=te.Linear(1.0, noise=q),
        observation=te.Observation(noise=r),
        prior=te.Gaussian(PRIOR_MEAN, PRIOR_VARIANCE),
    ).to(device)
    filter = te.LocalEnGSF(inflation=1.0)  # unlike EnGSF it never resamples: a steadier gradient
    optimiser = torch.optim.Adam(model.parameters(), lr=0.5, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        fresh = seed * steps + step  # a fixed seed would fit Q and R to its sampling error
        result = te.assimilate(model, filter, NILE.y, NILE.times, start=NILE.times[0], seed=fresh)
        log_likelihood = result.log_likelihood.mean()
        board.add_scalar("log_likelihood/filter", log_likelihood.item(), step)
        board.add_scalar("log_likelihood/exact", exact_log_likelihood(q().item(), r().item()), step)
        board.add_scalar("variance/Q", q().item(), step)
        board.add_scalar("variance/R", r().item(), step)
        optimiser.zero_grad()
        (-log_likelihood).backward()
        optimiser.step()
        schedule.step()
    return q().item(), r().item()


def exact_log_likelihood(q: float, r: float) -> float:
    """By the scalar Kalman recursion, which shares no code with the library."""
    mean, variance, total = PRIOR_MEAN, PRIOR_VARIANCE, 0.0
    for flow in NILE.y.ravel().tolist():
        surprise, expected = flow - mean, variance + r
        total -= (math.log(2 * math.pi * expected) + surprise**2 / expected) / 2
        mean, variance = mean + variance / expected * surprise, variance * r / expected + q
    return total


def exact_maximum() -> tuple[float, float]:
    """The best Q and R, by a search that uses no gradient."""
    best = minimize(lambda logs: -exact_log_likelihood(*np.exp(logs)), [9, 9], method="Nelder-Mead")
    return math.exp(best.x[0]), math.exp(best.x[1])


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Train, and return the exact log-likelihood of what was learnt and of the best."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="of the optimiser")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default=time.strftime("runs/nile_noise_%Y-%m-%d_%H-%M-%S"))
    args = parser.parse_args(argv)

    with SummaryWriter(args.out) as board:
        learnt = train(args.steps, args.seed, args.device, board)
    scores = {}
    for name, (q, r) in {"learnt": learnt, "maximum": exact_maximum()}.items():
        scores[name] = exact_log_likelihood(q, r)
        print(f"{name:8} Q = {q:5.0f}, R = {r:5.0f}, exact log-likelihood {scores[name]:.3f}")
    print(f"Curves: tensorboard --logdir {args.out}")
    return scores


if __name__ == "__main__":
    main()
