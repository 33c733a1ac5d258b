"""Example 2's figures. Observations are one time unit apart."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import norm

from torch_engsf._commands.comparison.curves import wrapped_legend
from torch_engsf._commands.paper.drawing import case_label, draw_cases, over_seeds
from torch_engsf._commands.paper.report import Case
from torch_engsf._execution.arrays import Arrays
from torch_engsf._reports.plots.style import GUIDE, OBSERVED, TRUTH, WIDTH, filter_style

_KERNEL_SD = 0.08  # the same for every ensemble, and half the spread within a well


class Example(NamedTuple):
    """One seed.

    Attributes:
        truth: its `path` `(steps,)`, and its `truth` and `y` `(T,)`.
        paths: each filter's mean, `(steps,)`.
        members: each filter's after the cycle `crossing`, `(N,)`.
        reference: the large particle filter's.
        crossing: the first cycle with the truth on the other side.
    """

    truth: Arrays
    paths: dict[Case, NDArray[Any]]
    members: dict[Case, NDArray[Any]]
    reference: NDArray[Any]
    crossing: int


def truth_figure(example: Example) -> Figure:
    """The truth and its observations."""
    figure = Figure(figsize=(0.75 * WIDTH, 2.7))
    axes = figure.subplots()
    _draw_truth(axes, example, TRUTH)
    axes.set(xlabel="time $t$", ylabel="$u$", title="A truth that changes well")
    wrapped_legend(figure)
    return figure


def mean_figure(example: Example) -> Figure:
    """Each filter's mean against the truth."""
    figure = Figure(figsize=(WIDTH, 4.4))
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (case, path) in zip(panels.flat, example.paths.items(), strict=True):
        _draw_truth(axes, example, GUIDE)
        axes.plot(_steps(example), path, color=filter_style(case[0]).colour, lw=1.6)
        axes.set(xlabel="time $t$", ylabel="$u$", title=case_label(*case))
        axes.label_outer()
    figure.suptitle("Each filter's mean, in colour")
    wrapped_legend(figure)
    return figure


def density_figure(example: Example) -> Figure:
    """Each filter's density just after the transition, against the reference's."""
    figure = Figure(figsize=(WIDTH, 4.4))
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    u = np.linspace(-1.7, 1.7, 341)
    best, best_label = _density(u, example.reference), case_label("sir", len(example.reference))
    for axes, (case, members) in zip(panels.flat, example.members.items(), strict=True):
        axes.fill_between(u, best, color=GUIDE, alpha=0.35, lw=0, label=f"reference: {best_label}")
        axes.plot(u, _density(u, members), color=filter_style(case[0]).colour, lw=1.6)
        for name, label, dash in (("truth", "truth", "--"), ("y", "observation", ":")):
            axes.axvline(
                example.truth[name][example.crossing], c=TRUTH, lw=0.9, ls=dash, label=label
            )
        axes.set(xlabel="$u$", ylabel="density", title=case_label(*case))
        axes.label_outer()
    panels[0, 0].set_ylim(bottom=0)
    figure.suptitle(f"The posterior at the transition, $t$ = {example.crossing + 1}")
    wrapped_legend(figure)
    return figure


def transition_figure(
    errors: dict[Case, NDArray[Any]], distances: dict[Case, NDArray[Any]]
) -> Figure:
    """How far the mean is from the truth, and the members from the reference, over all seeds."""
    figure = Figure(figsize=(WIDTH, 2.9))
    left, right = figure.subplots(1, 2, sharey=True)
    draw_cases(left, errors, list(errors))
    draw_cases(right, distances, list(errors))
    left.set(xlabel="error of the mean", xlim=(0, None))
    right.set(xlabel="Wasserstein distance\nfrom the reference", xlim=(0, None))
    figure.suptitle(f"At the transition: {over_seeds(len(next(iter(errors.values()))))}")
    return figure


def _steps(example: Example) -> NDArray[Any]:
    return np.linspace(0, len(example.truth["y"]), len(example.truth["path"]) + 1)[1:]


def _draw_truth(axes: Axes, example: Example, colour: str) -> None:
    y = example.truth["y"]
    axes.plot(_steps(example), example.truth["path"], color=colour, lw=0.7, label="truth")
    times = np.arange(1, len(y) + 1)
    axes.plot(times, y, "o", ms=4.5, mec=OBSERVED, mfc="white", label="observations", zorder=3)


def _density(u: NDArray[Any], members: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(norm.pdf(u[:, None], members, _KERNEL_SD).mean(1))
