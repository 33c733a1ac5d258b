"""The smoothed estimates that a run still owes when its cycles are done."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torch_engsf._execution.arrays import Arrays, join_runs
from torch_engsf._execution.states import States
from torch_engsf._loop.series.history import smoothed_tail
from torch_engsf._loop.smoothing import NEEDED, OF_INFLATION, smooth_series
from torch_engsf._models.state_space import select_runs
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.measured import Measured

_STATISTICS = ("mean", "std")


def last_smoothed(states: States) -> Arrays:
    """With a fixed lag: the `mean` and `std` `(batch, lag, m)` of the last times."""
    tails = smoothed_tail(states.filter)
    return {name: tail.numpy() for name, tail in zip(_STATISTICS, tails, strict=True)}


def all_smoothed(
    experiment: Experiment,
    groups: Iterable[slice],
    read: Callable[[str, slice], NDArray[Any]],
    stored: Collection[str],
) -> Arrays:
    """With `lag=all`: `mean`, `std` and any `ensemble`, from the `stored` series."""
    data, config, parts = experiment.source, experiment.config, []
    names = [*NEEDED, *(name for name in (*OF_INFLATION, "radius") if name in stored)]
    for runs in groups:
        series = {name: torch.from_numpy(read(name, runs)) for name in names}
        history = {name: values.to(experiment.like.device) for name, values in series.items()}
        job = experiment.model_for(runs), select_runs(experiment.filter, runs), history
        lengths = torch.from_numpy(data.lengths[runs]) if isinstance(data, Measured) else None
        smoothed = smooth_series(*job, lengths, kernels=config["kernels"] is not False)
        part = {name: smoothed[f"smoothed_{name}"].cpu().numpy() for name in _STATISTICS}
        if lengths is not None:  # past its last row, a series has only its forecast
            is_ahead = np.arange(experiment.length)[:, None] >= lengths.numpy()[:, None, None]
            part = {n: np.where(is_ahead, read(n, runs), v) for n, v in part.items()}
        if "smoothed_ensemble" in config["keep"]:  # the paths go on through the forecast
            seeds = torch.tensor(experiment.seeds[runs], device=experiment.like.device)
            paths = smooth_series(*job, paths=(config["members"], seeds))["smoothed_ensemble"]
            part["ensemble"] = paths.cpu().numpy()
        parts.append(part)
    return join_runs(parts)
