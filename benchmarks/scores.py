"""Score our filters on the field's standard problems, and write docs/scores.md (`make scores`)."""

import argparse
import os
import re
import shlex
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from hydra.utils import instantiate
from matplotlib.figure import Figure

from torch_engsf._commands import RunFolder, compose, plain_errors, run
from torch_engsf._commands.comparison.command import PRINT_DPI
from torch_engsf._commands.comparison.curves import Curve, draw_curves, wrapped_legend
from torch_engsf._commands.comparison.estimate import Estimate
from torch_engsf._commands.comparison.fingerprint import fingerprint
from torch_engsf._commands.comparison.markdown import markdown_table
from torch_engsf._reports.plots.style import WIDTH, filter_style, house_style

DOCS = Path(__file__).parents[1] / "docs"
TOLERANCE = 0.07
NOT_RUN = {"RMSE": "not run", "Worst": "", "Spread": "", "Gap": ""}
COLUMNS = ["Filter", "N", "Seeds", "RMSE", "Worst", "Spread", "Cost", "DAPPER", "Gap", "Settings"]


class Row(NamedTuple):
    filter: str
    members: int
    peer: str = ""
    published: float | None = None
    batch: int = 16
    settings: str = ""
    overrides: str = ""


class Section(NamedTuple):
    overrides: str
    about: str
    rows: list[Row]
    figure: str = ""
    after: str = ""


PAGE = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
SECTIONS = {
    name: Section(**table | {"rows": [Row(**row) for row in table["rows"]]})
    for name, table in PAGE["tables"].items()
}


class Job:
    """A row, and its folder under `root`. Another config gets another folder."""

    def __init__(self, name, row, root, extra):
        self.row, self.overrides = row, [*SECTIONS[name].overrides.split(), *row.overrides.split()]
        self.overrides += [f"filter={row.filter}", f"members={row.members}", f"batch={row.batch}"]
        self.overrides += [*(f"filter.{setting}" for setting in row.settings.split()), *extra]
        self.config = compose(self.overrides)
        self.folder = RunFolder(
            root / name / f"{row.filter}_{row.members}_{fingerprint(self.config)}"
        )

    @property
    def command(self):
        return f"torch-engsf {shlex.join(self.overrides)}"

    @property
    def forecasts(self):
        """How many one-cycle forecasts each member makes in a cycle."""
        filter = instantiate(self.config["filter"])
        return getattr(filter, "cycle_forecasts", filter.forecasts)

    @property
    def is_finished(self):
        return self.folder.summary_file.exists()

    def finish(self):
        if self.folder.is_taken:
            run(compose([f"resume='{self.folder.path}'"]))
        else:
            run(self.config, self.folder.path)

    def line(self, published_lines):
        """Its cells: measured if it has finished, or else as the page had them for its settings."""
        row, config = self.row, self.config
        settings = [f"{k}={v}".lower() for k, v in config["filter"].items() if v and k[0] != "_"]
        settings = [setting for setting in settings if setting != "window=1"]  # as for any filter
        line = {"Filter": f"`{row.filter}`", "N": config["members"], "Seeds": config["batch"]}
        line["DAPPER"] = f"{row.published:.2f} ({row.peer})" if row.published else ""
        line["Settings"] = ", ".join([*row.overrides.split(), *settings])
        if self.is_finished:
            return line | NOT_RUN | self._measured()
        before = published_lines.get(self.command, {})
        is_same = all(before.get(column, "") == str(cell) for column, cell in line.items())
        return line | NOT_RUN | (before if is_same else {})

    def _measured(self):
        metrics = self.folder.summary()["metrics"]
        rmse, spread = (np.array(metrics[name]["per_seed"], float) for name in ("rmse", "spread"))
        score, published = Estimate.of(rmse), self.row.published
        if score.failed:
            return {"RMSE": score.text()}
        return {
            "RMSE": score.text(),
            "Worst": f"{rmse.max() / np.median(rmse):.2f}" if len(rmse) > 1 else "",
            "Spread": f"{spread.mean() / score.mean:.2f}",
            "Gap": f"{score.mean / published - 1:+.1%}" if published else "",
        }


def lines_by_command(text):
    """The rows of one section of the page."""
    table = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"(?m)^\|.*", text)
    ]
    lines = (dict(zip(table[0], cells, strict=False)) for cells in table[2:])
    return dict(zip(re.findall(r"(?m)^torch-engsf .*", text), lines, strict=False))


def is_behind(line):
    return "failed" in line["RMSE"] or float(line["Gap"].rstrip("%") or 0) > 100 * TOLERANCE


def draw(jobs, lines, title, path):
    curves = {}
    for job, line in zip(jobs, lines, strict=True):
        if "±" in line["RMSE"]:
            row, (mean, margin) = job.row, map(float, line["RMSE"].split("±"))
            label = " ".join([filter_style(row.filter).label, *row.settings.split()])
            curve = curves.setdefault(label, Curve(row.filter, label, []))
            curve.points.append((row.members, Estimate(mean, margin, row.batch, 0)))
    path.parent.mkdir(parents=True, exist_ok=True)
    with house_style():
        figure = Figure(figsize=(0.85 * WIDTH, 3.9))
        axes = figure.subplots()
        draw_curves(axes, list(curves.values()))
        axes.set(xlabel="ensemble size $N$", ylabel="analysis RMSE", title=title)
        wrapped_legend(figure)
        figure.savefig(path, dpi=PRINT_DPI)


def section_text(name, jobs, before, docs):
    """`before` is the section as the page has it."""
    section, config = SECTIONS[name], jobs[0].config
    length = f"Runs have {config['cycles']:,} cycles and a burn-in of {config['burn_in']:,}."
    published_lines = lines_by_command(before) if length in before else {}
    lines = [job.line(published_lines) for job in jobs]
    costs = [job.forecasts for job in jobs]
    for line, cost in zip(lines, costs, strict=True):
        line["Cost"] = cost if max(costs) > 1 else ""
    parts = [f"## {name}", f"{section.about} {length}"]
    figure = f"figures/{name}.png"
    if section.figure and any(job.is_finished for job in jobs):
        draw(jobs, lines, section.figure, docs / figure)
    if section.figure and (docs / figure).exists():
        parts.append(f"![Analysis RMSE against the ensemble's size]({figure})")
    header = [column for column in COLUMNS if any(line[column] for line in lines)]
    parts.append(markdown_table(header, [[line[column] for column in header] for line in lines]))
    if behind := [line for line in lines if line["DAPPER"] and is_behind(line)]:
        names = ", ".join(
            f"{line['Filter']} at N = {line['N']} ({line['Gap'] or line['RMSE']})"
            for line in behind
        )
        parts.append(f"More than {TOLERANCE:.0%} behind DAPPER: {names}.")
    parts.append("\n".join(["```bash", *(job.command for job in jobs), "```"]))
    return "\n\n".join([*parts, section.after]).strip()


def provenance(jobs, before):
    summaries = [job.folder.summary() for job in jobs if job.is_finished]
    machines = {f"`{s['device']}` with torch {s['versions']['torch']}" for s in summaries}
    if len(summaries) < len(jobs):
        machines |= set(re.findall(r"`\S+` with torch \S*\w", before))
    return (
        f"The rows ran on {' and '.join(sorted(machines)) or 'nothing yet'}. The models are "
        "chaotic, so another machine's rounding moves a score by about its interval."
    )


def write_page(jobs, docs):
    page = docs / "scores.md"
    opening, *sections = (page.read_text("utf-8") if page.exists() else "").split("\n## ")
    before = {text.partition("\n")[0]: text for text in sections}
    parts = ["<!-- Written by benchmarks/scores.py. -->\n# Scores", PAGE["introduction"]]
    parts.append(provenance([job for own in jobs.values() for job in own], opening))
    parts += [section_text(name, own, before.get(name, ""), docs) for name, own in jobs.items()]
    docs.mkdir(parents=True, exist_ok=True)
    page.write_text("\n\n".join(parts) + "\n", "utf-8")
    print(f"Wrote {os.path.relpath(page)}")


def parse_arguments():
    rows = [row for section in SECTIONS.values() for row in section.rows]
    filters, sizes = sorted({row.filter for row in rows}), sorted({row.members for row in rows})
    parser = argparse.ArgumentParser(
        description=f"{__doc__} Rows that are not run keep their figures, if their settings are "
        "the same."
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="for every row; give these first")
    add("--only", nargs="*", choices=SECTIONS, default=SECTIONS, help="none: just write the page")
    add("--filters", nargs="+", choices=filters, default=filters, help="run only these")
    add("--members", nargs="+", type=int, choices=sizes, default=sizes, help="run only these")
    add(
        "--reuse",
        type=Path,
        default=Path("runs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_scores"),
        metavar="FOLDER",
        help="run here, keeping or resuming rows whose config is unchanged (code is not checked)",
    )
    add("--docs", type=Path, default=DOCS, metavar="FOLDER", help="where the page and figure go")
    return parser.parse_args()


def main():
    options = parse_arguments()
    jobs = {
        name: [Job(name, row, options.reuse, options.overrides) for row in section.rows]
        for name, section in SECTIONS.items()
    }
    for job in (job for name in options.only for job in jobs[name]):
        is_chosen = job.row.filter in options.filters and job.row.members in options.members
        if is_chosen and not job.is_finished:
            job.finish()
    write_page(jobs, options.docs)


if __name__ == "__main__":
    with plain_errors():
        main()
