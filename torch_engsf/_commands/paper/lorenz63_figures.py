"""Example 3's figures."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._commands.comparison.curves import wrapped_legend
from torch_engsf._commands.comparison.figures import AXIS_LABELS
from torch_engsf._commands.paper.drawing import case_label, draw_cases, over_seeds
from torch_engsf._commands.paper.report import BASELINE, Case
from torch_engsf._reports.plots.style import TRUTH, WIDTH, filter_style


def error_figure(
    variable: str, times: NDArray[Any], truth: NDArray[Any], paths: dict[Case, NDArray[Any]]
) -> Figure:
    """One seed's `truth` `(steps,)`, over each filter's error."""
    figure = Figure(figsize=(WIDTH, 6.0))
    top, *panels = figure.subplots(
        1 + len(paths), sharex=True, height_ratios=[3] + [2] * len(paths)
    )
    top.plot(times, truth, color=TRUTH, lw=0.6)
    top.set(ylabel=f"${variable}$", xlim=(0, times[-1]))
    top.set_title("The reference solution of the first seed", loc="left", fontsize=9)
    for axes, (case, path) in zip(panels, paths.items(), strict=True):
        axes.plot(times, np.abs(path - truth), color=filter_style(case[0]).colour, lw=0.6)
        axes.set_title(case_label(*case), loc="left", fontsize=9)
        axes.set_ylabel(f"|error in ${variable}$|")
        axes.sharey(panels[0])
    panels[0].set_ylim(0, 1.05 * np.nanmax([np.abs(path - truth) for path in paths.values()]))
    panels[-1].set_xlabel("time $t$")
    figure.align_ylabels()
    return figure


def rmse_figure(scores: dict[Case, NDArray[Any]], printed: dict[Case, float]) -> Figure:
    """The `scores` `(seeds,)` and their paired differences, beside the paper's."""
    figure = Figure(figsize=(WIDTH, 2.9))
    left, right = figure.subplots(1, 2, sharey=True)
    cases = list(scores)
    baseline = next(case for case in cases if case[0] == BASELINE)
    draw_cases(left, scores, cases)
    draw_cases(right, {c: scores[c] - scores[baseline] for c in cases if c != baseline}, cases)
    mark: dict[str, Any] = {"color": TRUTH, "ms": 7, "mfc": "white", "zorder": 3}
    for line, case in enumerate(cases):
        if case in printed:
            left.plot(printed[case], line, "*", label="the paper's single run", **mark)
            if baseline in printed and case != baseline:
                right.plot(printed[case] - printed[baseline], line, "*", **mark)
    right.axvline(0.0, color=TRUTH, lw=0.8)
    left.set_xlabel(AXIS_LABELS["rmse_all_steps"])
    right.set_xlabel("paired difference from the EnKF")
    figure.suptitle(f"Lorenz-63: {over_seeds(len(scores[baseline]))}")
    if printed.keys() & scores.keys():
        wrapped_legend(figure)
    return figure
