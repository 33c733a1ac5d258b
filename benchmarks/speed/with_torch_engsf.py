"""Our filters, compiled, in float32."""

import warnings

import torch
from protocol import read_task, report, timed

import torch_engsf as te
from torch_engsf._experiment import build, compose

warnings.simplefilter("ignore", te.FilterWarning)
task = read_task()
experiment = build(compose([*task.overrides, f"filter={task.filter}", f"device={task.device}"]))
y, times = torch.as_tensor(task.y, device=task.device), experiment.times()


def run(cycles=None):
    result = te.assimilate(
        experiment.model,
        experiment.filter,
        y[:, :cycles],
        times[:cycles],
        members=task.members,
        compile=True,
    )
    return result.mean.cpu().numpy()


_, seconds = timed(lambda: run(cycles=2))
report(task, run, seconds)
