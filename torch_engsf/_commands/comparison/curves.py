"""Scores with their intervals, drawn against a swept value."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_engsf._commands.comparison.comparison import is_number
from torch_engsf._commands.comparison.estimate import Estimate
from torch_engsf._reports.plots.style import GUIDE, filter_style, literal

_DASHES = ("-", "--", ":", "-.")  # for variants of one filter, which share its colour
_MOST_TICKS = 8
_LEGEND_CHARACTERS = 14  # in an inch, with the handles


class Curve(NamedTuple):
    """The `points` `(x, estimate)` of a filter. If `see_through`, it hides no curve under it."""

    filter: str
    label: str
    points: Sequence[tuple[Any, Estimate]]
    see_through: bool = False


def draw_curves(axes: Axes, curves: Sequence[Curve]) -> None:
    """Numbers are joined by lines; any other values stand apart. Failures are marked on top."""
    values = [x for curve in curves for x, _ in curve.points]
    is_numeric = all(map(is_number, values))
    names = list(dict.fromkeys(map(str, values)))
    variants: Counter[str] = Counter()
    failures: Counter[str] = Counter()
    for index, curve in enumerate(curves):
        style, variant = filter_style(curve.filter), variants[curve.filter] + curve.see_through
        variants[curve.filter] += 1
        is_alone = len(values) == len(names)
        shift = 0.0 if is_alone else 0.5 * ((index + 0.5) / len(curves) - 0.5)
        places = [x if is_numeric else names.index(str(x)) + shift for x, _ in curve.points]
        axes.errorbar(
            places,
            [estimate.mean for _, estimate in curve.points],
            [estimate.margin for _, estimate in curve.points],
            label=literal(curve.label),
            color=style.colour,
            marker=style.marker,
            markersize=6 if variant % 2 else 5,
            markerfacecolor="none" if variant % 2 else style.colour,
            linestyle=_DASHES[variant % len(_DASHES)] if is_numeric else "none",
            capsize=2.5,
            elinewidth=0.9,
        )
        for place, (x, estimate) in zip(places, curve.points, strict=True):
            if estimate.failed:
                axes.update_datalim([(place, 0)], updatey=False)
                _mark_failure(axes, place, failures[str(x)], estimate, style.colour)
                failures[str(x)] += 1
    if failures:
        axes.set_ymargin(0.05 + 0.15 * max(failures.values()))  # room for the marks
    if is_numeric:
        _numeric_axis(axes, sorted(set(values)))
    else:
        tilt: dict[str, Any] = {"rotation": 20, "ha": "right"} if len("".join(names)) > 55 else {}
        axes.set_xticks(range(len(names)), [literal(name) for name in names], **tilt)
        axes.set_xlim(-0.5, len(names) - 0.5)
    axes.grid(axis="y", color=GUIDE, alpha=0.25, linewidth=0.5)


def wrapped_legend(figure: Figure) -> None:
    """One legend below all panels, in as many rows as it needs."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    widths, room = [len(label) + 6 for label in entries], figure.get_figwidth() * _LEGEND_CHARACTERS
    columns = len(entries) if sum(widths) <= room else max(1, int(room // max(widths)))
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries.keys(), loc=place, ncols=columns, columnspacing=1.4)


def _numeric_axis(axes: Axes, values: list[float]) -> None:
    if values[0] > 0 and values[-1] >= 8 * values[0]:
        axes.set_xscale("log")
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.set_xticks([], minor=True)
    axes.autoscale(axis="x")


def _mark_failure(axes: Axes, place: float, row: int, estimate: Estimate, colour: str) -> None:
    axes.annotate(
        f"{estimate.failed}/{estimate.seeds}\nfailed",
        (place, 1.0),
        xycoords=("data", "axes fraction"),
        xytext=(0, -22 * row),
        textcoords="offset points",
        color=colour,
        fontsize=8,
        fontweight="bold",
        ha="center",
        va="top",
    )
