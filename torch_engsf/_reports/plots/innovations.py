"""Standardised innovations, which should look like independent standard normals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._reports.plots.style import GUIDE, TRUTH, WIDTH, FilterStyle, legend_below, literal


def innovation_figure(
    times: NDArray[Any],
    columns: Mapping[str, NDArray[Any]],
    style: FilterStyle,
    time_name: str,
    title: str,
) -> Figure:
    """For each titled column `(series, T)`, its course and its histogram."""
    figure = Figure(figsize=(WIDTH, max(3.2, 1.0 + 1.6 * len(columns))))
    rows = figure.subplots(
        len(columns), 2, sharex="col", sharey="row", squeeze=False, width_ratios=[4, 1]
    )
    for (course, histogram), (name, z) in zip(rows, columns.items(), strict=True):
        is_known = np.isfinite(z)
        values, when = z[is_known], np.broadcast_to(times, z.shape)[is_known]
        course.plot(when, values, ".", color=style.colour, ms=4, label="innovation")
        course.axhspan(-1.96, 1.96, color=GUIDE, alpha=0.15, lw=0, label="should hold 95%")
        course.set_title(literal(name), loc="left", fontsize=9)
        course.set_ylabel("innovation / its sd")
        reach = max(3.5, float(np.abs(values).max(initial=0.0)))
        if len(values):
            bins = np.linspace(-reach, reach, 22)
            histogram.hist(values, bins, density=True, orientation="horizontal", color=style.colour)
        grid = np.linspace(-3.5, 3.5, 100)
        density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        histogram.plot(density, grid, color=TRUTH, lw=0.9, ls="--", label="standard normal")
    rows[-1, 0].set_xlabel(literal(time_name))
    rows[-1, 1].set_xlabel("density")
    figure.suptitle(literal(title))
    legend_below(figure)
    return figure
