"""`invert`, in float64 and with the same NumPy forward model."""

from task import NOISE, report

import torch_engsf as te


def solve(members, y, forward, seed, passes):
    observation = te.Observation(te.NumPyFunction(lambda x, t: forward(x)), NOISE)
    return te.invert(members, observation, y, passes=passes, seed=seed).ensemble[0].numpy()


report(solve)
