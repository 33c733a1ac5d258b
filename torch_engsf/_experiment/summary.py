"""The content of `summary.json`."""

import math
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

import torch_engsf
from torch_engsf._experiment.carry import Arrays
from torch_engsf._experiment.folder import FORMAT
from torch_engsf._experiment.ledger import Ledger


def summarise(ledger: Ledger, scores: Arrays, states: Arrays) -> dict[str, Any]:
    """For a finished run with the `scores` `(batch,)` and the final `states`."""
    experiment, progress, config = ledger.experiment, ledger.progress, ledger.experiment.config
    failed_at = states["filter.failed_at"]
    is_alive = failed_at < 0
    was_truth = states.get("truth.failed_at", np.full_like(failed_at, -1)) == failed_at
    summary = {
        "format": FORMAT,
        **config["chosen"],
        "members": config["members"],
        "cycles": config["cycles"],
        "burn_in": config["burn_in"] if ledger.tally.has_passed_burn_in else 0,
        "device": str(experiment.like.device),
        "compiled": config["compile"],
        "run_cycles_per_second": config["batch"] * progress.cycle / progress.loop_seconds,
        "compile_seconds": progress.compile_seconds,
        "versions": {
            "torch_engsf": torch_engsf.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in ("torch", "numpy", "hydra-core")},
        },
        "warnings": list(progress.warnings.values()),
        "seeds": list(experiment.seeds),
        "failed": [
            {
                "seed": experiment.seeds[run],
                "cycle": int(failed_at[run]),
                "cause": "truth" if was_truth[run] else "filter",
            }
            for run in np.flatnonzero(~is_alive).tolist()
        ],
        "metrics": {name: _metric(values, is_alive) for name, values in scores.items()},
    }
    if (ranks := ledger.tally.rank_histogram()) is not None:
        counts = ranks[is_alive].sum(0).tolist()
        summary["rank_histogram"] = counts if is_alive.all() else None
        if not is_alive.all():
            summary["survivors_rank_histogram"] = counts
    return summary


def _metric(values: NDArray[Any], is_alive: NDArray[np.bool_]) -> dict[str, Any]:
    values = np.where(is_alive, values, np.nan)
    metric: dict[str, Any] = _average(values)
    if not is_alive.all():
        metric |= {f"survivors_{name}": v for name, v in _average(values[is_alive]).items()}
    return metric | {"per_seed": [number(value) for value in values.tolist()]}


def _average(values: NDArray[Any]) -> dict[str, float | None]:
    count = len(values)
    with np.errstate(all="ignore"):
        return {
            "mean": number(values.mean()) if count else None,
            "stderr": number(values.std(ddof=1) / math.sqrt(count)) if count > 1 else None,
        }


def number(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None
