"""`results.npz`, which is copied from the history in blocks."""

import zipfile

import numpy as np

from torch_engsf._execution.states import States
from torch_engsf._loop.history import smoothed_tail
from torch_engsf._setup.experiment import Experiment
from torch_engsf._storage.checkpoint import Checkpoint
from torch_engsf._storage.files import replacing


def write_results(experiment: Experiment, stored: Checkpoint, states: States) -> None:
    """Write the series of a run that ended in `states`."""
    history, lag = stored.history, experiment.config["lag"]
    if lag:
        for name, tail in zip(("mean", "std"), smoothed_tail(states.filter), strict=True):
            history.append(f"lagged_{name}", tail.numpy())
    failed_at = experiment.failures(states.filter.failed_at.numpy())
    small = {"times": experiment.times().numpy(), "seeds": np.array(experiment.seeds)}
    small["failed_at"] = failed_at
    if (ranks := stored.sums.rank_histogram()) is not None:
        small["rank_histogram"] = np.where(failed_at[:, None] < 0, ranks, 0)
    with replacing(stored.folder.results_file) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, values in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values)
        for name in experiment.series:
            skip = lag if name.startswith("lagged_") else 0  # its cycle t holds the time t - lag
            entry = f"{name.replace('lagged_', 'smoothed_')}.npy"
            with archive.open(entry, "w", force_zip64=True) as file:
                history.write_npy(name, file, skip)
