"""Example 4's figures. Each has a column for each kind of truth."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from torch_engsf._commands.comparison.curves import draw_curves, wrapped_legend
from torch_engsf._commands.comparison.figures import AXIS_LABELS
from torch_engsf._commands.paper.drawing import over_seeds
from torch_engsf._commands.paper.report import Row, curves_against_members
from torch_engsf._reports.plots.style import WIDTH


def rmse_figure(rows: dict[str, list[Row]]) -> Figure:
    """The analysis RMSE against N."""
    figure = _against_members(rows, AXIS_LABELS["rmse"], height=4.2)
    axes = figure.axes[0]
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    return figure


def ess_figure(rows: dict[str, list[Row]]) -> Figure:
    """The effective sample size against N."""
    figure = _against_members(rows, AXIS_LABELS["ess"], height=3.0)
    figure.axes[0].set_ylim(bottom=0)
    return figure


def _against_members(rows: dict[str, list[Row]], label: str, height: float) -> Figure:
    figure = Figure(figsize=(WIDTH, height))
    panels = figure.subplots(1, len(rows), sharey=True)
    for axes, (kind, own) in zip(panels, rows.items(), strict=True):
        draw_curves(axes, curves_against_members(own))
        axes.set(xlabel=AXIS_LABELS["members"], title=kind.capitalize())
    panels[0].set_ylabel(label)
    figure.suptitle(f"Lorenz-95: {over_seeds(own[0].score.seeds)}")
    wrapped_legend(figure)
    return figure
