"""What people read of an inversion."""

import math

from matplotlib.figure import Figure
from torch import Tensor

from torch_engsf._inversion.result import Inversion
from torch_engsf._reports.plots.maps import Panel, map_figure
from torch_engsf._storage.inversion import StoredInversion

_LISTED = 12  # unknowns up to which each gets a line


def pass_line(result: Inversion) -> str:
    """The latest pass, over all runs."""
    line = f"Pass {result.passes_made} of {result.passes}: misfit "
    line += f"{result.misfit[:, -1].nanmean():,.2f}"
    failures = int(result.redrawn[:, -1].sum())
    return f"{line}, {failures} simulations failed" if failures else line


def closing_lines(stored: StoredInversion) -> list[str]:
    """The spread, the error if the truth is known, and the estimates if they are few."""
    result, truth = stored.result, stored.data.truth
    mean, std = result.mean, result.std
    lines = [f"Spread {_rms(std):.3g}"]
    if truth is not None:
        lines[0] += f", RMSE {_rms(mean - truth.to(mean)):.3g}"
    if mean.shape[-1] <= _LISTED:
        run = _shown_run(result)
        pairs = enumerate(zip(mean[run].tolist(), std[run].tolist(), strict=True))
        lines.append(f"Seed {int(result.seeds[run])}:")
        lines += [f"  x{index} = {value:.6g} ± {sd:.2g}" for index, (value, sd) in pairs]
    return lines


def maps(stored: StoredInversion, shape: tuple[int, ...]) -> Figure:
    """One run's estimate and spread on a grid of `shape`, with the truth if it is known."""
    result, truth = stored.result, stored.data.truth
    run = _shown_run(result)
    fields = result.mean[run], result.std[run], None if truth is None else truth[run]
    mean, std, true = (
        None if x is None else x[: math.prod(shape)].reshape(shape).numpy(force=True)
        for x in fields
    )
    assert mean is not None and std is not None
    panels = [Panel("Estimate", mean), Panel("Spread", std, "spread")]
    if true is not None:
        panels = [Panel("Truth", true), panels[0], Panel("Error", mean - true, "error"), panels[1]]
    return map_figure(panels, f"Seed {int(result.seeds[run])}, after {result.passes} passes")


def _shown_run(result: Inversion) -> int:
    return int((result.failed_at < 0).int().argmax())


def _rms(values: Tensor) -> float:
    return float(values.square().mean(-1).sqrt().nanmean())
