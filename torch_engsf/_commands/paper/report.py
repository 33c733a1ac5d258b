"""An example's numbers and figures, and how they are written."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._commands.comparison.curves import Curve
from torch_engsf._commands.comparison.estimate import CONFIDENCE, Estimate
from torch_engsf._commands.comparison.markdown import markdown_table
from torch_engsf._files import write_table
from torch_engsf._reports.plots.style import as_png, filter_style
from torch_engsf._reports.tensorboard import EventLog
from torch_engsf._storage.events import EventFile
from torch_engsf._storage.files import replacing

BASELINE = "enkf"  # the paper makes its claims against it
_COINCIDING = ("ensrf", "local_engsf")  # with the EnKF and the LETKF, which are drawn first

Case = tuple[str, int]  # a filter's config name, and N


class Row(NamedTuple):
    """One number. `difference` is paired, from the EnKF's; `printed` is the paper's, if any."""

    quantity: str
    filter: str
    members: int
    score: Estimate
    difference: Estimate | None
    printed: float | None


class Report(NamedTuple):
    """All that an example shows."""

    title: str
    rows: list[Row]
    figures: dict[str, Figure]


def paired_rows(
    quantity: str, per_seed: Mapping[Case, NDArray[Any]], printed: Mapping[Case, float] = {}
) -> list[Row]:
    """A row for each case, paired with the EnKF of the same N, or else with the only EnKF."""
    baselines = {members: v for (name, members), v in per_seed.items() if name == BASELINE}
    rows = []
    for case, values in per_seed.items():
        baseline = baselines.get(case[1], next(iter(baselines.values()), None))
        difference = None
        if baseline is not None and case[0] != BASELINE:
            difference = Estimate.of(values - baseline)
        rows.append(Row(quantity, *case, Estimate.of(values), difference, printed.get(case)))
    return rows


def curves_against_members(rows: list[Row]) -> list[Curve]:
    """One for each filter of `rows`."""
    curves = []
    for name in dict.fromkeys(row.filter for row in rows):
        points = [(row.members, row.score) for row in rows if row.filter == name]
        curves.append(Curve(name, filter_style(name).label, points, name in _COINCIDING))
    return curves


def write_report(report: Report, folder: Path) -> str:
    """Write PNGs, `table.md`, `table.csv` and TensorBoard events, and give the table."""
    images = {name: as_png(figure) for name, figure in report.figures.items()}
    for name, png in images.items():
        with replacing(folder / f"{name}.png") as file:
            file.write(png)
    events = EventLog(EventFile(folder, {}))
    for members in sorted({row.members for row in report.rows}):  # N is the curves' step
        rows = [row for row in report.rows if row.members == members and not row.score.failed]
        events.finish(members, {f"{r.quantity}/{r.filter}": r.score.mean for r in rows}, {})
    events.finish(0, {}, images)
    write_table(_columns(report.rows), folder / "table.csv")
    text = _text(report)
    with replacing(folder / "table.md") as file:
        file.write(text.encode())
    return text


def _text(report: Report) -> str:
    parts = [f"# {report.title}", f"± is half of a {CONFIDENCE:.0%} confidence interval."]
    for quantity in dict.fromkeys(row.quantity for row in report.rows):
        rows = [row for row in report.rows if row.quantity == quantity]
        columns = {
            "filter": [filter_style(row.filter).label for row in rows],
            "N": [str(row.members) for row in rows],
            "mean": [row.score.text() for row in rows],
            "minus EnKF, paired": [r.difference.text("+") if r.difference else "" for r in rows],
            "paper": [str(row.printed or "") for row in rows],
        }
        filled = {name: cells for name, cells in columns.items() if any(cells)}
        parts.append(f"## {quantity} ({rows[0].score.seeds} seeds)")
        parts.append(markdown_table(list(filled), list(zip(*filled.values(), strict=True))))
    return "\n\n".join(parts) + "\n"


def _columns(rows: list[Row]) -> dict[str, list[Any]]:
    records = [
        {"quantity": row.quantity, "filter": row.filter, "members": row.members}
        | row.score._asdict()
        | {
            "difference": row.difference.mean if row.difference else math.nan,
            "difference_margin": row.difference.margin if row.difference else math.nan,
            "paper": row.printed or math.nan,
        }
        for row in rows
    ]
    return {name: [record[name] for record in records] for name in records[0]}
