"""Example 3: the noisy Lorenz-63 system, observed every half time unit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from torch_engsf._commands.paper.lorenz63_figures import error_figure, rmse_figure
from torch_engsf._commands.paper.report import Report, paired_rows
from torch_engsf._commands.paper.study import Study
from torch_engsf._commands.paper.twins import filter_truths, simulate_truths

_PRINTED = {("enkf", 200): 3.74, ("engsf_paper", 200): 3.42, ("sir", 2000): 3.39}
_INTERVAL = 0.5
_NEAR = 25  # steps either side of a change of lobe


def report(study: Study) -> Report:
    """The paper does not define its RMSE; that over all steps is the one of its size."""
    settings = study.settings
    truths = simulate_truths(
        study, f"model=lorenz63 batch={settings['seeds']} cycles={settings['cycles']}"
    )
    cases = [(name, settings["members"]) for name in ("enkf", "engsf_paper", "engsf")]
    cases.append(("sir", settings["sir_members"]))
    runs = {
        (name, n): filter_truths(
            study, f"model=lorenz63 filter={name} members={n}", truths, ["path"]
        )
        for name, n in cases
    }
    all_steps = {case: run["error"].mean(1) for case, run in runs.items()}
    near = _near_a_change_of_lobe(truths["path"][..., 0])
    rows = [
        *paired_rows("RMSE over all steps", all_steps, _PRINTED),
        *paired_rows("RMSE at analysis times", {case: run["rmse"] for case, run in runs.items()}),
        *paired_rows(
            "RMSE near a change of lobe",
            {case: run["error"].mean(1, where=near) for case, run in runs.items()},
        ),
    ]
    times = np.linspace(0, _INTERVAL * settings["cycles"], truths["path"].shape[1] + 1)[1:]
    figures = {"rmse": rmse_figure(all_steps, _PRINTED)}
    for index, variable in enumerate("xy"):
        paths = {case: run["path"][0, :, index] for case, run in runs.items()}
        figures[variable] = error_figure(variable, times, truths["path"][0, :, index], paths)
    return Report("Example 3: Lorenz-63", rows, figures)


def _near_a_change_of_lobe(x: NDArray[Any]) -> NDArray[np.bool_]:
    changes = np.diff(x > 0, axis=1, prepend=x[:, :1] > 0)
    return np.asarray(maximum_filter1d(changes, 2 * _NEAR + 1, axis=1))
