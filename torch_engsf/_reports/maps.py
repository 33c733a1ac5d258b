"""Maps of a two-dimensional state at the end of a run."""

import math

from matplotlib.figure import Figure

from torch_engsf._execution.states import States
from torch_engsf._reports.plots.maps import Panel, map_figure
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.measured import Measured


def draw_maps(experiment: Experiment, states: States, title: str) -> dict[str, Figure]:
    """For the first run that survived, if the variables lie on a grid with two axes."""
    positions, alive = experiment.model.positions, (states.filter.failed_at < 0).nonzero()
    if positions is None or positions.shape is None or len(positions.shape) != 2 or not len(alive):
        return {}
    run, shape = int(alive[0]), positions.shape
    state, truth = states.select(slice(run, run + 1))
    fields = [state.mean, state.std] + ([] if truth is None else [truth.ensemble])
    mean, std, *true = (x.flatten()[: math.prod(shape)].reshape(shape).numpy() for x in fields)
    panels = [Panel("estimate", mean), Panel("spread", std, "spread")]
    if true:
        error = Panel("error: estimate − truth", mean - true[0], "error")
        panels = [Panel("truth", true[0]), panels[0], error, panels[1]]
    which, when = f"seed {experiment.seeds[run]}", f"time {state.time:.12g}"
    if isinstance(data := experiment.source, Measured):
        which = which if len(data.file.y) == 1 else str((data.file.series or ())[run])
        when = f"{data.file.time_name} {data.file.label(state.time)}"
    return {"maps": map_figure(panels, f"{title}, {which}, {when}")}
