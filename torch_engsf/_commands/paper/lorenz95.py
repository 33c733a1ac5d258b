"""Example 4: the noisy Lorenz-95 system, with ensembles of several sizes."""

import numpy as np

from torch_engsf._commands.paper.lorenz95_figures import ess_figure, rmse_figure
from torch_engsf._commands.paper.report import Report, paired_rows
from torch_engsf._commands.paper.study import Study
from torch_engsf._commands.paper.twins import filter_truths, simulate_truths

_WEIGHTED = ("engsf_paper", "engsf")
_FILTERS = (*_WEIGHTED, "enkf", "letkf", "local_engsf")
_TRUTHS = {"truth with model noise": "true", "truth without model noise": "false"}


def report(study: Study) -> Report:
    """The paper does not say whether its truth has noise, so one batch holds both kinds."""
    settings = study.settings
    seeds, sizes = settings["seeds"], settings["members"]
    parts = [
        simulate_truths(
            study,
            f"model=lorenz95 truth.noise={noise} cycles={settings['cycles']} batch={seeds} "
            f"seed={settings['seed'] + index * seeds}",
        )
        for index, noise in enumerate(_TRUTHS.values())
    ]
    truths = {name: np.concatenate([part[name] for part in parts]) for name in ("truth", "y")}
    runs = {
        (name, n): filter_truths(study, f"model=lorenz95 filter={name} members={n}", truths)
        for n in sizes
        for name in _FILTERS
    }
    rows, errors, effective_sizes = [], {}, {}
    for index, kind in enumerate(_TRUTHS):
        own = slice(index * seeds, (index + 1) * seeds)
        rmse = {case: run["rmse"][own] for case, run in runs.items()}
        ess = {case: run["ess"][own] for case, run in runs.items() if case[0] in _WEIGHTED}
        errors[kind] = paired_rows(f"RMSE, {kind}", rmse)
        effective_sizes[kind] = paired_rows(f"Effective sample size, {kind}", ess)
        rows += errors[kind] + effective_sizes[kind]
        if len(sizes) > 1:
            last, before = sizes[-1], sizes[-2]
            change = {(name, last): rmse[name, last] - rmse[name, before] for name in _FILTERS}
            rows += paired_rows(f"Change in RMSE since N = {before}, {kind}", change)
    figures = {"rmse": rmse_figure(errors), "ess": ess_figure(effective_sizes)}
    return Report("Example 4: Lorenz-95", rows, figures)
