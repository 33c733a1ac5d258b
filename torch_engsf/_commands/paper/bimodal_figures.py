"""Example 1's figures."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_engsf._commands.comparison.curves import draw_curves, wrapped_legend
from torch_engsf._commands.comparison.figures import AXIS_LABELS
from torch_engsf._commands.paper.drawing import case_label, draw_mean, over_seeds
from torch_engsf._commands.paper.report import Case, Row, curves_against_members
from torch_engsf._execution.arrays import Arrays
from torch_engsf._reports.plots.style import GUIDE, OBSERVED, TRUTH, WIDTH, filter_style

_PAPERS_SIZES = (200, 500, 1000)
_LINES = 40  # members whose movement is drawn
_X_LIMITS = (-2.0, 2.0)


def problem_figure(problems: dict[float, Arrays]) -> Figure:
    """The exact densities for each variance of the likelihood."""
    figure = Figure(figsize=(WIDTH, 2.7))
    panels = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
    for axes, (variance, problem) in zip(panels, problems.items(), strict=True):
        x = problem["x"]
        axes.fill_between(x, problem["prior"], color=GUIDE, alpha=0.4, lw=0, label="prior")
        axes.plot(x, problem["likelihood"], color=OBSERVED, ls=":", label="likelihood")
        axes.plot(x, problem["posterior"], color=TRUTH, label="true posterior")
        axes.set(xlabel="$x$", title=f"$R$ = {variance:g}", xlim=_X_LIMITS)
    panels[0].set(ylabel="density", ylim=(0, None))
    wrapped_legend(figure)
    return figure


def update_figure(problem: Arrays, updates: dict[Case, Arrays], variance: float) -> Figure:
    """Each filter's posterior density, over a strip that shows how its members moved."""
    names, sizes = (list(dict.fromkeys(column)) for column in zip(*updates, strict=True))
    if set(_PAPERS_SIZES) <= set(sizes):
        sizes = list(_PAPERS_SIZES)
    sizes = sizes[-len(_PAPERS_SIZES) :]
    figure = Figure(figsize=(WIDTH, 7.4))
    panels = figure.subplots(
        2 * len(names),
        len(sizes),
        sharex=True,
        sharey="row",
        squeeze=False,
        height_ratios=[2, 1] * len(names),
    )
    for name, above, below in zip(names, panels[::2], panels[1::2], strict=True):
        for members, axes, strip in zip(sizes, above, below, strict=True):
            x, update = problem["x"], updates[name, members]
            axes.plot(x, problem["posterior"], color=TRUTH, lw=0.9, ls="--", label="true posterior")
            draw_mean(axes, x, update["density"], name, label=filter_style(name).label)
            axes.set_title(case_label(name, members), fontsize=9)
            _draw_movement(strip, update, filter_style(name).colour)
        above[0].set(ylabel="density", ylim=(0, None), xlim=_X_LIMITS)
    for strip in panels[-1]:
        strip.set_xlabel("$x$")
    figure.suptitle(
        f"$R$ = {variance:g}. Densities: {over_seeds(len(update['density']))}.\n"
        "Members: the first seed; a dot's area is proportional to its weight.",
        fontsize=9,
    )
    wrapped_legend(figure)
    return figure


def divergence_figure(rows: dict[float, list[Row]]) -> Figure:
    """The KL divergence against N for each variance of the likelihood."""
    figure = Figure(figsize=(WIDTH, 3.2))
    panels = figure.subplots(1, len(rows), squeeze=False)[0]
    for axes, (variance, own) in zip(panels, rows.items(), strict=True):
        draw_curves(axes, curves_against_members(own))
        axes.set(xlabel=AXIS_LABELS["members"], title=f"$R$ = {variance:g}", ylim=(0, None))
    panels[0].set_ylabel("KL divergence (nats)")
    figure.suptitle(f"Distance from the true posterior: {over_seeds(own[0].score.seeds)}")
    wrapped_legend(figure)
    return figure


def _draw_movement(axes: Axes, update: Arrays, colour: str) -> None:
    before, after, weights = update["before"], update["after"], update["weights"]
    drawn = slice(None, None, math.ceil(len(before) / _LINES))
    axes.plot([before[drawn], after[drawn]], [0, 1], color=GUIDE, lw=0.3, alpha=0.6, zorder=0)
    area = 600.0  # of all the dots in a row, in square points
    axes.scatter(before, 0 * before, area / len(before), color=OBSERVED, lw=0)
    axes.scatter(after, 0 * after + 1, area * weights, color=colour, lw=0, alpha=0.7, clip_on=False)
    axes.set_yticks([0, 1], ["prior", "posterior"])
    axes.set_ylim(-0.25, 1.35)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
