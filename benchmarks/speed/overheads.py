"""What small jobs pay for going through the library. `make bench` runs this."""

import subprocess
import sys
import tempfile

import numpy as np
from protocol import timed

import torch_engsf as te

ROUNDS, MEMBERS, CYCLES = 5, 100, 2000


def compare(name, ours, yardstick):
    """Print a row. The two take turns, so that a busy spell slows them alike."""
    seconds = np.array([[timed(job)[1] for job in (ours, yardstick)] for _ in range(ROUNDS)])
    (own, other), ratios = np.median(seconds, axis=0), seconds[:, 0] / seconds[:, 1]
    ratio = f"**{np.median(ratios):.1f}** ({ratios.min():.1f}–{ratios.max():.1f})"
    print(f"| {name} | {own:.3g} | {other:.3g} | {ratio} |", flush=True)


def python(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)


def growth(x, t):
    return 0.5 * x + 2 * x / (1 + x * x)


def numpy_enkf(y):
    rng, means, deviations = np.random.default_rng(0), [], []
    x = rng.standard_normal(MEMBERS)
    for time, value in enumerate(y):
        x = growth(x, time) + rng.standard_normal(MEMBERS)
        variance = x.var(ddof=1)
        x += variance / (variance + 1) * (value + rng.standard_normal(MEMBERS) - x)
        means.append(x.mean())
        deviations.append(x.std(ddof=1))
    return means, deviations


model = te.StateSpaceModel(te.Map(growth, 1.0), te.Observation(), te.Gaussian([0.0], 1.0))
times = np.arange(1.0, CYCLES + 1)
y = te.simulate(model, times)[1].flatten().double().numpy()

print("| job, against its yardstick | s | the yardstick's s | ratio |\n|---|--:|--:|--:|")
compare(
    "the default command, against `import torch`",
    lambda: python("-m", "torch_engsf.run", "model=lorenz95", "filter=engsf"),
    lambda: python("-c", "import torch"),
)
compare(
    "a scalar `Map` with `EnKF`, against a NumPy loop",
    lambda: te.assimilate(model, te.EnKF(), y, times, members=MEMBERS),
    lambda: numpy_enkf(y),
)
