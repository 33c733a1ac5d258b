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
UNTUNED = ["Untuned", "Its worst", "Its spread", "Its radius", "Loss"]
COLUMNS = ["Filter", "N", "Seeds", "RMSE", "Worst", "Spread", *UNTUNED]
COLUMNS += ["Cost", "DAPPER", "Gap", "Settings"]
FINDERS = ("letkf", "local_engsf", "iterated_engsf")


class Row(NamedTuple):
    filter: str
    members: int
    peer: str = ""
    published: float | None = None
    batch: int = 16
    settings: str = ""
    overrides: str = ""
    is_tuned: bool = True

    def untuned(self):
        """The same with `radius=auto` and no other setting but the window."""
        kept = [setting for setting in self.settings.split() if setting.startswith("window=")]
        return self._replace(settings=" ".join(["radius=auto", *kept]))


class Section(NamedTuple):
    overrides: str
    about: str
    rows: list[Row]
    figure: str = ""
    after: str = ""
    is_held_back: bool = False


PAGE = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
SECTIONS = {
    name: Section(**table | {"rows": [Row(**row) for row in table["rows"]]})
    for name, table in PAGE["tables"].items()
}


class Job:
    """A row, and its folder under `root`. Another config gets another folder.

    A row with a tuned radius has an `untuned` job beside it.
    """

    def __init__(self, name, row, root, extra):
        self.row, self.overrides = row, [*SECTIONS[name].overrides.split(), *row.overrides.split()]
        self.overrides += [f"filter={row.filter}", f"members={row.members}", f"batch={row.batch}"]
        self.overrides += [*(f"filter.{setting}" for setting in row.settings.split()), *extra]
        self.config = compose(self.overrides)
        self.folder = RunFolder(
            root / name / f"{row.filter}_{row.members}_{fingerprint(self.config)}"
        )
        has_radius = isinstance(self.config["filter"].get("radius"), int | float)
        is_paired = has_radius and row.is_tuned and row.filter in FINDERS
        self.untuned = Job(name, row.untuned(), root, extra) if is_paired else None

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
        before = published_lines.get(self.command, {})
        is_same = all(before.get(column, "") == str(cell) for column, cell in line.items())
        line |= NOT_RUN | dict.fromkeys(UNTUNED, "") | (before if is_same else {})
        if self.is_finished:
            line |= NOT_RUN | self._measured()
        if self.untuned is not None and self.untuned.is_finished:
            line |= self.untuned._measured_untuned()
        if (loss := ratio(line["Untuned"], line["RMSE"])) is not None:
            line["Loss"] = f"{loss - 1:+.1%}"
        return line

    def _measured_untuned(self):
        own, radii = NOT_RUN | self._measured(), self.folder.summary()["metrics"]["radius"]
        radius = np.nanmean(np.array(radii["per_seed"], float))
        cells = own["RMSE"], own["Worst"], own["Spread"], f"{radius:.1f}", ""
        return dict(zip(UNTUNED, cells, strict=True))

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


def mean_of(cell):
    """None for a score that is missing, or has failed runs."""
    return float(cell.split()[0]) if re.fullmatch(r"[\d.]+( ± [\d.]+)?", cell) else None


def ratio(cell, other):
    means = mean_of(cell), mean_of(other)
    return None if None in means else means[0] / means[1]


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
        if "±" in (cell := line["Untuned"] or line["RMSE"]):
            row, (mean, margin) = job.row, map(float, cell.split("±"))
            label = " ".join([filter_style(row.filter).label, *row.settings.split()])
            label += "" if line["Untuned"] else ", tuned"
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
    """The text, and its rows' cells. `before` is the section as the page has it."""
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
    return "\n\n".join([*parts, section.after]).strip(), lines


def summary(tables):
    """How the untuned filters compare with the tuned, over the `tables` of rows by name."""
    rows = [(name, line) for name, lines in tables.items() for line in lines if line["Untuned"]]
    rows = [(name, line) for name, line in rows if "dim=" not in line["Settings"]]
    baselines = {(name, str(x["N"])): x["RMSE"] for name, x in rows if x["Filter"] == "`letkf`"}

    def cells(label, pairs):
        cases = [(ratio(x["Untuned"], cell), f"`{name}`, N = {x['N']}") for name, x, cell in pairs]
        losses = [(value - 1, case) for value, case in cases if value is not None]
        if not losses:
            return [label, 0, "", ""]
        mean, (worst, case) = np.mean([loss for loss, _ in losses]), max(losses)
        failed = f", and {len(cases) - len(losses)} with failed runs" * (len(cases) > len(losses))
        return [label, f"{len(losses)}{failed}", f"{mean:+.1%}", f"{worst:+.1%} ({case})"]

    groups = {}
    for name, line in rows:
        is_held_back = SECTIONS[name].is_held_back
        label = f"{line['Filter']} against itself tuned{', held back' * is_held_back}"
        groups.setdefault((is_held_back, label), []).append((name, line, line["RMSE"]))
        baseline = baselines.get((name, str(line["N"])))
        if line["Filter"] == "`local_engsf`" and baseline:
            label = f"`local_engsf` against the tuned `letkf`{', held back' * is_held_back}"
            groups.setdefault((is_held_back, label), []).append((name, line, baseline))
    table = [cells(label, pairs) for (_, label), pairs in sorted(groups.items())]
    header = ["Untuned", "Rows", "Mean loss", "Largest loss"]
    return "\n\n".join(["## Without tuning", PAGE["untuned"], markdown_table(header, table)])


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
    sections = {
        name: section_text(name, own, before.get(name, ""), docs) for name, own in jobs.items()
    }
    parts.append(summary({name: lines for name, (_, lines) in sections.items()}))
    parts += [text for text, _ in sections.values()]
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
        for own in (job, job.untuned) if is_chosen else ():
            if own is not None and not own.is_finished:
                own.finish()
    write_page(jobs, options.docs)


if __name__ == "__main__":
    with plain_errors():
        main()
