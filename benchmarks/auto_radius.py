"""What a cycle under `radius="auto"` costs, beside one at the radius that it finds."""

import argparse
import statistics
import time

import torch

import torch_engsf as te
from torch_engsf._commands import build, compose
from torch_engsf._loop.locality import ladder_of

CASES = {"lorenz96_hard": 40, "lorenz96_half": 10, "lorenz96_standard": 20}
SETTLING = 100  # cycles


def ratios(name, kind, kernels, batch, cycles, rounds=5):
    """The median of auto's time over a fixed radius's: with auto's blocks, and with none."""
    experiment = build(compose([f"experiment={name}", f"cycles={SETTLING + cycles}"]))
    model, times = experiment.model, experiment.times()
    _, y = te.simulate(model, times, batch=batch)
    auto = kind("auto")
    first = te.assimilate(model, auto, y[:, :SETTLING], times[:SETTLING], members=CASES[name])
    ladder = ladder_of(model, auto, first.state.ensemble)
    (rung,) = ladder.rungs(first.state.radius.median().unsqueeze(0))
    same = {"inflation": "adaptive"} | ({"rotate": True} if kind is te.LETKF else {})
    fixed = [kind(ladder.radii[rung], block=block, **same) for block in (ladder.block(rung), None)]

    def seconds(filter):
        job = te.Assimilator(model, filter, state=first.state, kernels=kernels)
        job.assimilate(y[:, SETTLING : SETTLING + 2], times[SETTLING : SETTLING + 2])
        began = time.perf_counter()
        job.assimilate(y[:, SETTLING + 2 :], times[SETTLING + 2 :])
        return time.perf_counter() - began

    turns = [[seconds(filter) for filter in (auto, *fixed)] for _ in range(rounds)]
    return [statistics.median(turn[0] / turn[other] for turn in turns) for other in (1, 2)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=8)
    batch = parser.parse_args().batch
    with torch.no_grad():
        for kernels, cycles in ((True, 200), (False, 24)):
            for name in CASES:
                for kind in (te.LETKF, te.LocalEnGSF, te.IteratedEnGSF):
                    blocks, plain = ratios(name, kind, kernels, batch, cycles)
                    print(
                        f"{'kernels' if kernels else 'torch':8}{name:18}{kind.__name__:14}"
                        f"{blocks:.2f} with its blocks, {plain:.2f} with none",
                        flush=True,
                    )
