"""Score our filters on the field's standard problems, and write docs/scores.md (`make scores`)."""

import argparse
import os
import shlex
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_engsf._commands import RunFolder, compose, plain_errors, run
from torch_engsf._commands.comparison.command import PRINT_DPI
from torch_engsf._commands.comparison.comparison import compare
from torch_engsf._commands.comparison.estimate import Estimate
from torch_engsf._commands.comparison.figures import score_figure
from torch_engsf._commands.comparison.fingerprint import fingerprint
from torch_engsf._commands.comparison.markdown import markdown_table
from torch_engsf._reports.plots.style import house_style

DOCS = Path(__file__).parents[1] / "docs"
FIGURE = "figures/lorenz96_hard.png"
TOLERANCE = 0.07
UNTUNED = "experiment=lorenz96_hard experiment.tuned=null cycles=500"


class Row(NamedTuple):
    filter: str
    members: int
    peer: str = ""  # DAPPER's method
    published: float | None = None  # and its analysis RMSE
    batch: int = 16
    settings: str = ""


class Section(NamedTuple):
    overrides: str
    about: str
    rows: list[Row]


SECTIONS = {
    "lorenz63_standard": Section(
        "experiment=lorenz63_standard",
        "Lorenz-63, with all three variables observed every 0.25 time units and R = 2I. The rows "
        "for DAPPER's own methods have its settings, and `sir` also has adaptive inflation: "
        "without it, a run that loses the truth does not find it again. (That choice "
        "followed the loss of one of the seeds reported here.) The ETKF has 400 seeds, because "
        "about one run in fifty loses track for a while, which can move a mean of 16 by 15%.",
        [
            Row("etkf", 10, "ETKF", 0.60, batch=400),
            Row("enkf", 100, "EnKF", 0.56),
            Row("sir", 100, "particle filter", 0.38),
            Row("sir", 800, "particle filter", 0.28),
            Row("iterated_engsf", 10, "iEnKS", 0.31),
            Row("iterated_engsf", 20, "iEnKS, N = 10", 0.31),
        ],
    ),
    "lorenz96_standard": Section(
        "experiment=lorenz96_standard",
        "Lorenz-96, with all 40 variables observed every 0.05 time units and R = I. The forecast "
        "is nearly Gaussian, so a mixture has nothing to gain. The rows for DAPPER's own methods "
        "have its settings, except for the ETKF's inflation: at DAPPER's 1.013, about one run in "
        "ten loses track.",
        [
            Row("enkf", 40, "EnKF", 0.22),
            Row("ensrf", 28, "serial square root", 0.18),
            Row("etkf", 24, "ETKF", 0.18),
            Row("letkf", 7, "LETKF", 0.22),
            Row("letkf", 20),
            Row("local_engsf", 20),
        ],
    ),
    "lorenz96_hard": Section(
        "experiment=lorenz96_hard",
        "Lorenz-96, with every other of 40 variables observed every 0.4 time units and R = 0.5I. "
        "The forecast is far from Gaussian. DAPPER's figures for N = 40 and 100 come from a model "
        "step of 0.02; ours is 0.05 throughout.",
        [
            *(Row("enkf", members) for members in (20, 40, 100)),
            Row("letkf", 20),
            Row("letkf", 40, "LETKF", 1.0),
            Row("letkf", 100, "LETKF", 0.84),
            Row("letkf", 400, "LETKF", 0.79, batch=4),
            *(Row("local_engsf", members) for members in (20, 40, 100)),
            Row("local_engsf", 400, batch=4),
            Row("iterated_engsf", 20),
            Row("iterated_engsf", 40, "iEnKS", 0.52),
            Row("iterated_engsf", 100, "iEnKS", 0.43),
        ],
    ),
    "carry_over": Section(
        f"{UNTUNED} model.dynamics.dim=80 model.dynamics.forcing=6 "
        "model.observation.operator.step=4",
        "Whether the gains carry over to another size, forcing and network: 80 variables, F = 6, "
        "and every fourth variable observed. Our two filters have the library's defaults and a "
        "radius; the LETKF also gets adaptive inflation and rotation.",
        [
            Row("letkf", 40, settings="radius=6 inflation=adaptive rotate=true"),
            Row("local_engsf", 40, settings="radius=5"),
            Row("iterated_engsf", 40, settings="radius=10"),
        ],
    ),
    "carry_over_strong_forcing": Section(
        f"{UNTUNED} model.dynamics.dim=60 model.dynamics.forcing=10 "
        "model.observation.operator.step=3 interval=0.2 burn_in=100",
        "The same with 60 variables, F = 10, and every third variable observed every 0.2 time "
        "units. Every 0.4 is too seldom: neither the LETKF nor `local_engsf` then keeps track.",
        [
            Row("letkf", 40, settings="radius=6 inflation=adaptive rotate=true"),
            Row("local_engsf", 40, settings="radius=7"),
            Row("iterated_engsf", 40, settings="radius=10"),
        ],
    ),
}

INTRODUCTION = """\
<!-- Written by benchmarks/scores.py. -->
# Scores

Each score is the analysis RMSE after the burn-in, without model noise: the mean over seeds, ± half
of its 95% confidence interval. No seed is left out. "Worst" is the largest seed's RMSE over the
median, which shows a filter that sometimes loses track. Seeds start at 0. Settings that are not
DAPPER's were tuned on seeds from 1000, by the same search for the baselines as for our filters.

The reference figures are those that [DAPPER](https://github.com/nansencenter/DAPPER) 1.7.1
publishes in its model files, to two digits. A negative gap is in our favour. We have no iterative
ensemble Kalman smoother (iEnKS); `iterated_engsf` stands beside it as its nearest kin, since both
run the model again inside the update.

`make scores` runs every row and writes this page. `ARGS="--help"` lists its options, which choose
rows and reuse finished ones."""


class Job:
    """A row, and its folder under `root`. Another config gets another folder."""

    def __init__(self, name, row, root, extra):
        self.row, self.overrides = row, SECTIONS[name].overrides.split()
        self.overrides += [f"filter={row.filter}", f"members={row.members}", f"batch={row.batch}"]
        self.overrides += [*(f"filter.{setting}" for setting in row.settings.split()), *extra]
        self.config = compose(self.overrides)
        self.folder = RunFolder(
            root / name / f"{row.filter}_{row.members}_{fingerprint(self.config)}"
        )

    @property
    def is_finished(self):
        return self.folder.summary_file.exists()

    def finish(self):
        if self.folder.is_taken:
            run(compose([f"resume='{self.folder.path}'"]))
        else:
            run(self.config, self.folder.path)

    @property
    def per_seed(self):
        return np.array(self.folder.summary()["metrics"]["rmse"]["per_seed"], float)

    @property
    def gap(self):
        return self.per_seed.mean() / self.row.published - 1


def cells(job):
    row = job.row
    settings = [f"{k}={v}".lower() for k, v in job.config["filter"].items() if v and k[0] != "_"]
    line = {"Filter": f"`{row.filter}`", "N": job.config["members"], "Seeds": job.config["batch"]}
    line |= {"RMSE": "not run", "Worst": "", "DAPPER": "", "Gap": ""}
    if row.published:
        line["DAPPER"] = f"{row.published:.2f} ({row.peer})"
    if job.is_finished:
        score = Estimate.of(job.per_seed)
        line["RMSE"] = score.text()
        if not score.failed:
            line["Worst"] = f"{job.per_seed.max() / np.median(job.per_seed):.2f}"
            line["Gap"] = f"{job.gap:+.1%}" if row.published else ""
    return line | {"Settings": ", ".join(settings)}


def section_text(name, jobs, has_figure):
    lines = [cells(job) for job in jobs]
    header = [column for column in lines[0] if any(line[column] for line in lines)]
    config = jobs[0].config
    parts = [
        f"## {name}",
        f"{SECTIONS[name].about} Runs have {config['cycles']:,} cycles and a burn-in of "
        f"{config['burn_in']}.",
        *([f"![Analysis RMSE against the ensemble's size]({FIGURE})"] if has_figure else []),
        markdown_table(header, [[line[column] for column in header] for line in lines]),
    ]
    compared = [job for job in jobs if job.is_finished and job.row.published]
    if behind := [job.row for job in compared if not job.gap <= TOLERANCE]:
        names = ", ".join(f"`{row.filter}` at N = {row.members}" for row in behind)
        parts.append(f"More than {TOLERANCE:.0%} behind DAPPER: {names}.")
    commands = [f"torch-engsf {shlex.join(job.overrides)}" for job in jobs]
    return "\n\n".join([*parts, "\n".join(["```bash", *commands, "```"])])


def provenance(jobs):
    summaries = [job.folder.summary() for job in jobs if job.is_finished]
    machines = {f"`{s['device']}` with torch {s['versions']['torch']}" for s in summaries}
    return (
        f"The rows ran on {' and '.join(sorted(machines)) or 'nothing yet'}. The models are "
        "chaotic, so another machine's rounding moves a score by about its interval."
    )


def write_page(jobs, docs):
    (docs / FIGURE).parent.mkdir(parents=True, exist_ok=True)
    drawn = [job.folder.path for job in jobs["lorenz96_hard"] if job.is_finished]
    if drawn:
        with house_style():
            figure = score_figure(
                compare(drawn, against="members"), "Lorenz-96, half observed every 0.4 time units"
            )
            figure.savefig(docs / FIGURE, dpi=PRINT_DPI)
    parts = [INTRODUCTION, provenance([job for own in jobs.values() for job in own])]
    for name, own in jobs.items():
        parts.append(section_text(name, own, has_figure=name == "lorenz96_hard" and bool(drawn)))
    (docs / "scores.md").write_text("\n\n".join(parts) + "\n", "utf-8")
    print(f"Wrote {os.path.relpath(docs / 'scores.md')}")


def parse_arguments():
    rows = [row for section in SECTIONS.values() for row in section.rows]
    filters, sizes = sorted({row.filter for row in rows}), sorted({row.members for row in rows})
    parser = argparse.ArgumentParser(description=__doc__)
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
