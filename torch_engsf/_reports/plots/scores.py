"""Whether an ensemble's spread matches its error."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._reports.plots.style import GUIDE, TRUTH, WIDTH, FilterStyle, legend_below, literal

_MOST_POINTS = 250
_MOST_BARS = 25


def error_figure(
    times: NDArray[Any],
    rmse: NDArray[Any],
    spread: NDArray[Any],
    burn_in: float | None,
    style: FilterStyle,
    title: str,
) -> Figure:
    """Error and spread `(T,)` over time, with the time up to `burn_in` shaded."""
    window = math.ceil(len(times) / _MOST_POINTS)
    starts = np.arange(0, len(times), window)
    sizes = np.diff(starts, append=len(times))
    middles, rmse, spread = (np.add.reduceat(x, starts) / sizes for x in (times, rmse, spread))
    figure = Figure(figsize=(WIDTH, 3.2))
    axes = figure.subplots()
    axes.plot(middles, rmse, color=style.colour, label="analysis RMSE")
    axes.plot(middles, spread, color=TRUTH, lw=0.9, ls="--", label="spread")
    if burn_in is not None:
        axes.axvspan(times[0], burn_in, color=GUIDE, alpha=0.15, lw=0, label="burn-in")
    averaged = f" (means of {window} cycles)" if window > 1 else ""
    axes.set(xlabel=f"time{averaged}", ylabel="error and spread", title=literal(title))
    axes.set_ylim(bottom=0)
    axes.margins(x=0.01)
    legend_below(figure)
    return figure


def rank_figure(counts: NDArray[Any], style: FilterStyle, title: str) -> Figure:
    """How often the truth had each rank among the members, from `counts` `(N + 1,)`."""
    edges = np.linspace(0, len(counts), min(len(counts), _MOST_BARS) + 1).round().astype(int)
    heights = np.add.reduceat(counts, edges[:-1]) / np.diff(edges) * len(counts)
    figure = Figure(figsize=(0.7 * WIDTH, 3.2))
    axes = figure.subplots()
    axes.bar(
        edges[:-1] - 0.5,
        heights / max(1, counts.sum()),
        np.diff(edges),
        align="edge",
        color=style.colour,
        edgecolor="white",
        linewidth=0.5,
    )
    axes.axhline(1.0, color=TRUTH, lw=0.9, ls="--", label="a calibrated ensemble")
    axes.set(xlabel="rank of the truth among the members", ylabel="relative frequency")
    axes.set_title(literal(title))
    axes.locator_params(axis="x", integer=True)
    axes.margins(x=0.01)
    legend_below(figure)
    return figure
