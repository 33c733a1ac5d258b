"""What a run writes once its cycles are done. All of it can be made again from the checkpoint."""

import json
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_engsf._experiment.carry import Arrays, Carry
from torch_engsf._experiment.estimates import estimate_columns
from torch_engsf._experiment.folder import replacing
from torch_engsf._experiment.ledger import Ledger
from torch_engsf._experiment.measured import Measured
from torch_engsf._experiment.summary import summarise
from torch_engsf._files import write_table
from torch_engsf._loop.history import smoothed_tail


def write_outputs(ledger: Ledger, states: Arrays) -> dict[str, Any]:
    """Write results, tables and figures, and last of all the summary, which is returned."""
    experiment, config = ledger.experiment, ledger.experiment.config
    if config["burn_in"] and not ledger.tally.has_passed_burn_in:
        ledger.warn(
            "burn_in",
            f"All {config['cycles']} cycles lie within burn_in={config['burn_in']}, so the scores "
            "include the burn-in. Give more cycles for scores that can be compared.",
        )
    scores = ledger.tally.scores()
    if config["lag"]:
        tails = smoothed_tail(Carry.from_arrays(states, slice(None)).filter)
        for name, tail in zip(("lagged_mean", "lagged_std"), tails, strict=True):
            ledger.history.append(name, tail.numpy())
        if "rmse" in scores:
            scores["smoothed_rmse"] = _smoothed_rmse(ledger)
    _write_results(ledger, states["filter.failed_at"])
    summary = summarise(ledger, scores, states)

    series = None
    if isinstance(data := experiment.source, Measured):
        with np.load(ledger.folder.results_file) as file:
            series = {name: file[name] for name in file.files if name != "ensemble"}
        write_table(estimate_columns(experiment, data, series), ledger.folder.estimates_file)
        summary["series"] = None if data.file.series is None else list(data.file.series)
        summary["innovations"] = _diagnoses(data, series, config["burn_in"])
    figures = []
    if config["log"]["figures"]:
        from torch_engsf._experiment.figures import write_figures  # a slow import

        figures = write_figures(ledger, summary, series)
    if ledger.board is not None:
        means = {n: m["mean"] for n, m in summary["metrics"].items() if m["mean"] is not None}
        ledger.board.finish(experiment.length, means, figures)
    with replacing(ledger.folder.summary_file) as stream:
        stream.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
    return summary


def _write_results(ledger: Ledger, failed_at: NDArray[Any]) -> None:
    experiment = ledger.experiment
    small = {"times": experiment.times().numpy(), "seeds": np.array(experiment.seeds)}
    small["failed_at"] = failed_at
    if (ranks := ledger.tally.rank_histogram()) is not None:
        small["rank_histogram"] = np.where(failed_at[:, None] < 0, ranks, 0)
    with replacing(ledger.folder.results_file) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, values in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values)
        for name in experiment.series:
            # Cycle t of a lagged series holds time t - lag.
            skip = experiment.config["lag"] if name.startswith("lagged_") else 0
            entry = f"{name.replace('lagged_', 'smoothed_')}.npy"
            with archive.open(entry, "w", force_zip64=True) as file:
                ledger.history.write_npy(name, file, skip)


def _smoothed_rmse(ledger: Ledger) -> NDArray[Any]:
    config, history = ledger.experiment.config, ledger.history
    first = config["burn_in"] if ledger.tally.has_passed_burn_in else 0
    scores = []
    for runs in history.groups("truth"):
        smoothed = history.read("lagged_mean", runs, slice(first + config["lag"], None))
        errors = smoothed.astype(np.float64) - history.read("truth", runs, slice(first, None))
        scores.append(np.sqrt(np.square(errors).mean(-1)).mean(-1))
    return np.concatenate(scores)


def _diagnoses(data: Measured, series: Arrays, burn_in: int) -> list[dict[str, Any]]:
    from torch_engsf._experiment.innovations import diagnose  # a slow import

    first = burn_in if burn_in < data.cycles else 0
    z = (series["innovation"] / series["innovation_std"])[:, first:]
    copies = len(data.y) // len(data.file.y)
    return [diagnose(name, z[..., index], copies) for index, name in enumerate(data.file.names)]
