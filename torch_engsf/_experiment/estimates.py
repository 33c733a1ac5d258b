"""The table of estimates, in the user's own times and names."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_engsf._experiment.carry import Arrays
from torch_engsf._experiment.experiment import Experiment
from torch_engsf._experiment.measured import Measured
from torch_engsf._maths.scores import QUANTILE_LEVELS


def estimate_columns(experiment: Experiment, data: Measured, series: Arrays) -> Arrays:
    """One row for each run and time, from the `series` `(batch, T, m, ...)` of `results.npz`."""
    is_ahead = np.logical_and.accumulate(~data.present[:, ::-1], axis=1)[:, ::-1]
    has_forecast = experiment.config["forecast"] > 0
    runs, cycles = (data.present | (is_ahead & has_forecast)).nonzero()
    columns: Arrays = {}

    def add(name: str, values: NDArray[Any]) -> None:
        while name in columns:
            name += "_"
        columns[name] = values

    if data.file.series is not None:
        names = np.broadcast_to(np.array(data.file.series), len(data.y))
        add(data.file.series_name or "series", names[runs])
    add(data.file.time_name, data.file.label(data.times)[cycles])
    if len(data.y) > len(data.file.y):
        add("seed", np.array(experiment.seeds)[runs])
    if has_forecast:
        add("forecast", is_ahead[runs, cycles])
    statistics = {"mean": series["mean"], "sd": series["std"]}
    for index, level in enumerate(QUANTILE_LEVELS):
        statistics[f"q{100 * level:g}"] = series["quantiles"][..., index]
    if "smoothed_mean" in series:
        statistics["smoothed_mean"] = series["smoothed_mean"]
        statistics["smoothed_sd"] = series["smoothed_std"]
    for variable, name in enumerate(experiment.variable_names()):
        for statistic, values in statistics.items():
            add(f"{name}_{statistic}", values[runs, cycles, variable])
    return columns
