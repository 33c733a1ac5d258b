"""Example 2: follow a noisy particle from one well into the other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import wasserstein_distance

from torch_engsf._commands.paper.double_well_figures import (
    Example,
    density_figure,
    mean_figure,
    transition_figure,
    truth_figure,
)
from torch_engsf._commands.paper.report import Report, paired_rows
from torch_engsf._commands.paper.study import Study
from torch_engsf._commands.paper.twins import filter_truths, simulate_truths
from torch_engsf._execution.arrays import Arrays

_FILTERS = ("enkf", "ensrf", "sir", "engsf", "engsf_paper")
_PRINTED = {("enkf", 100): 0.64, ("engsf_paper", 100): 0.33}
_OTHER_WELL = -0.5  # a truth that is below it at an analysis time has changed well
_PAPERS_CROSSING = 3  # the cycle at t = 4
_TRIES = 10  # truths simulated at once for each that is wanted


def report(study: Study) -> Report:
    """On truths that change well, and, since choosing them favours wide ensembles, on any."""
    settings = study.settings
    ordinary, changing = _truths(study)
    crossing = (changing["truth"][..., 0] < 0).argmax(1)  # the first cycle on the other side
    cases = [(name, settings["members"]) for name in _FILTERS]
    reference = ("sir", settings["reference_members"])
    commands = {c: f"model=double_well filter={c[0]} members={c[1]}" for c in [*cases, reference]}
    runs = {
        case: filter_truths(study, command, changing, ("mean", "path"), crossing)
        for case, command in commands.items()
    }
    seeds = np.arange(len(crossing))
    errors = {c: np.abs(r["mean"] - changing["truth"])[seeds, crossing, 0] for c, r in runs.items()}
    distances = {c: _distances(runs[c]["members"], runs[reference]["members"]) for c in cases}
    rows = [
        *paired_rows("RMSE at analysis times", {c: r["rmse"] for c, r in runs.items()}),
        *paired_rows(
            "RMSE over all steps", {c: r["error"].mean(1) for c, r in runs.items()}, _PRINTED
        ),
        *paired_rows("Error at the transition", errors),
        *paired_rows("Wasserstein distance from the reference at the transition", distances),
        *paired_rows(
            "RMSE at analysis times, truths not selected",
            {case: filter_truths(study, commands[case], ordinary)["rmse"] for case in cases},
        ),
    ]

    # The widest posterior among the transitions nearest the paper's: no compared filter has a say.
    widths = runs[reference]["members"].std((1, 2))
    shown = int(np.lexsort([-widths, np.abs(crossing - _PAPERS_CROSSING)])[0])
    example = Example(
        truth={name: values[shown, :, 0] for name, values in changing.items()},
        paths={case: runs[case]["path"][shown, :, 0] for case in cases[:4]},
        members={case: runs[case]["members"][shown, :, 0] for case in cases[:4]},
        reference=runs[reference]["members"][shown, :, 0],
        crossing=int(crossing[shown]),
    )
    figures = {
        "truth": truth_figure(example),
        "means": mean_figure(example),
        "densities": density_figure(example),
        "transitions": transition_figure(errors, distances),
    }
    return Report("Example 2: the double well", rows, figures)


def _truths(study: Study) -> tuple[Arrays, Arrays]:
    """The first seeds' truths, and as many of the first that change well."""
    wanted, first = study.settings["seeds"], study.settings["seed"]
    blocks: list[Arrays] = []
    changes: NDArray[Any] = np.array([])
    while len(changes) < wanted:
        seed, batch = first + len(blocks) * _TRIES * wanted, _TRIES * wanted
        blocks.append(simulate_truths(study, f"model=double_well seed={seed} batch={batch}"))
        truths = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        changes = np.flatnonzero(truths["truth"].min((1, 2)) < _OTHER_WELL)
    return (
        {name: values[:wanted] for name, values in truths.items()},
        {name: values[changes[:wanted]] for name, values in truths.items()},
    )


def _distances(members: NDArray[Any], reference: NDArray[Any]) -> NDArray[Any]:
    pairs = zip(members[..., 0], reference[..., 0], strict=True)
    return np.array([wasserstein_distance(ours, best) for ours, best in pairs])
