"""Estimates with their bands, beside the observations and the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._reports.plots.style import (
    GUIDE,
    OBSERVED,
    TRUTH,
    WIDTH,
    FilterStyle,
    legend_below,
    literal,
)


class Track(NamedTuple):
    """One panel. Each array is `(T,)`; `low` and `high` bound the 95% band."""

    name: str
    mean: NDArray[Any]
    low: NDArray[Any]
    high: NDArray[Any]
    observed: NDArray[Any] | None = None
    truth: NDArray[Any] | None = None
    smoothed: NDArray[Any] | None = None


def estimate_figure(
    times: NDArray[Any],
    tracks: Sequence[Track],
    style: FilterStyle,
    time_name: str,
    title: str,
    forecast_from: Any = None,
) -> Figure:
    """A panel for each track over `times` `(T,)`, which may be dates."""
    figure = Figure(figsize=(WIDTH, max(3.2, 1.0 + 1.5 * len(tracks))))
    panels = figure.subplots(len(tracks), sharex=True, squeeze=False)[:, 0]
    for axes, track in zip(panels, tracks, strict=True):
        axes.plot(times, track.mean, color=style.colour, label="estimate", zorder=3)
        axes.fill_between(
            times, track.low, track.high, color=style.colour, alpha=0.22, lw=0, label="95% band"
        )
        if track.truth is not None:
            axes.plot(times, track.truth, color=TRUTH, lw=0.9, ls="--", label="truth", zorder=4)
        if track.smoothed is not None:
            axes.plot(times, track.smoothed, color=TRUTH, lw=1.0, label="smoothed", zorder=4)
        if track.observed is not None and np.isfinite(track.observed).any():
            axes.plot(times, track.observed, ".", color=OBSERVED, ms=3.5, label="observed")
        if forecast_from is not None:
            axes.axvspan(forecast_from, times[-1], color=GUIDE, alpha=0.15, lw=0, label="forecast")
        axes.set_ylabel(literal(track.name))
        axes.margins(x=0.01)
    panels[0].set_title(literal(title))
    panels[-1].set_xlabel(literal(time_name))
    figure.align_ylabels()
    legend_below(figure)
    return figure
