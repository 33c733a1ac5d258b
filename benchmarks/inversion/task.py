"""The problem, and how a contender is timed on it. NumPy only, so that the peer can import it."""

import json
import sys
import time

import numpy as np

NOISE = 0.25  # variance


def image(fields):
    """A survey that sees the mean of `exp(field)` over 2 × 2 cells: `(..., m)` -> `(..., m/4)`."""
    half = round(fields.shape[-1] ** 0.5) // 2
    cells = np.exp(fields).reshape(*fields.shape[:-1], half, 2, half, 2)
    pairs = cells[..., 0] + cells[..., 1]
    return (pairs[..., 0, :] + pairs[..., 1, :]).reshape(*fields.shape[:-1], -1) / 4


def report(solve):
    """Print the scores of `solve(members, y, forward, seed, **settings)` on each seed's problem."""
    path, settings = sys.argv[1], json.loads(sys.argv[2])
    with np.load(path) as file:
        problems = list(zip(file["members"], file["y"], file["truth"], strict=True))
    forward_seconds = []

    def forward(fields):
        start = time.perf_counter()
        predicted = image(fields)
        forward_seconds.append(time.perf_counter() - start)
        return predicted

    solve(*problems[0][:2], forward, 0, **settings)  # warms up
    scores = []
    for seed, (members, y, truth) in enumerate(problems):
        forward_seconds.clear()
        start = time.perf_counter()
        ensemble = solve(members, y, forward, seed, **settings)
        seconds = time.perf_counter() - start
        error = np.sqrt(np.mean((ensemble.mean(0) - truth) ** 2))
        spread = np.sqrt(ensemble.var(0, ddof=1).mean())
        scores.append([error, spread, seconds, seconds - sum(forward_seconds)])
    print(json.dumps(scores))
