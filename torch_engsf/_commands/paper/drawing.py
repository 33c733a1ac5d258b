"""What the examples' figures share."""

from typing import Any

from matplotlib.axes import Axes
from numpy.typing import NDArray

from torch_engsf._commands.comparison.estimate import CONFIDENCE, Estimate, margin
from torch_engsf._commands.paper.report import Case
from torch_engsf._reports.plots.style import GUIDE, filter_style


def draw_mean(axes: Axes, x: NDArray[Any], per_seed: NDArray[Any], name: str, **line: Any) -> None:
    """The mean of the filter `name`'s `per_seed` `(seeds, points)`, in its confidence band."""
    style, mean, half = filter_style(name), per_seed.mean(0), margin(per_seed)
    axes.plot(x, mean, color=style.colour, **line)
    axes.fill_between(x, mean - half, mean + half, color=style.colour, alpha=0.25, linewidth=0)


def draw_cases(axes: Axes, per_seed: dict[Case, NDArray[Any]], lines: list[Case]) -> None:
    """Each case's mean and interval, on its own one of the `lines`."""
    for case, values in per_seed.items():
        style, estimate, line = filter_style(case[0]), Estimate.of(values), lines.index(case)
        axes.errorbar(
            estimate.mean,
            line,
            xerr=estimate.margin,
            c=style.colour,
            marker=style.marker,
            capsize=3,
        )
        if estimate.failed:
            axes.text(
                0.02, line, estimate.text(), transform=axes.get_yaxis_transform(), va="center"
            )
    axes.set_yticks(range(len(lines)), [case_label(*case) for case in lines])
    axes.set_ylim(len(lines) - 0.5, -0.5)
    axes.grid(axis="x", color=GUIDE, alpha=0.25, linewidth=0.5)


def over_seeds(count: int) -> str:
    """How a title says what is shown."""
    return f"means of {count} seeds, with {CONFIDENCE:.0%} confidence intervals"


def case_label(name: str, members: int) -> str:
    """A filter with its size."""
    return f"{filter_style(name).label}, $N$ = {members:,}"
