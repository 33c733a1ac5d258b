"""Simulate truths once, and put several filters to them, as the command sets them up."""

import hashlib
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torch_engsf._commands.paper.study import Study
from torch_engsf._errors import CollapseWarning
from torch_engsf._execution.arrays import Arrays
from torch_engsf._loop.assimilate import assimilate
from torch_engsf._maths.scores import root_mean_square
from torch_engsf._setup.building import build
from torch_engsf._setup.config import Config, compose
from torch_engsf._setup.twin import Twin


def simulate_truths(study: Study, overrides: str) -> Arrays:
    """`truth` and `y` `(batch, T, ·)` and the truth's `path` `(batch, steps, m)`."""
    config = study_config(study, overrides)

    def make() -> Arrays:
        experiment = build(config)
        source = experiment.source
        assert isinstance(source, Twin)
        _, record = source.advance(source.first_state(), experiment.times())
        return {name: values.cpu().numpy() for name, values in record.items()}

    recipe = {key: value for key, value in config.items() if key != "filter"}
    return study.remember(f"truths_from_seed_{config['seed']}", recipe, make)


def filter_truths(
    study: Study,
    overrides: str,
    truths: Arrays,
    keep: Collection[str] = (),
    snapshot: NDArray[Any] | None = None,
) -> Arrays:
    """Filter `truths`.

    Returns:
        Each run's `rmse` and `ess` after the burn-in `(batch,)`; what `keep` names; with `path`,
        the `error` at every step `(batch, steps)`; and with the cycles `snapshot` `(batch,)`, the
        `members` after those analyses `(batch, N, m)`.
    """
    config = study_config(
        study, f"{overrides} batch={len(truths['y'])} cycles={truths['y'].shape[1]}"
    )

    def make() -> Arrays:
        experiment = build(config)
        known = {name: torch.tensor(values).to(experiment.like) for name, values in truths.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollapseWarning)  # the tables give the ESS
            history = assimilate(
                experiment.model,
                experiment.filter,
                known["y"],
                experiment.times(),
                members=config["members"],
                seed=config["seed"],
                truth=known["truth"],
                kernels=False,
                keep=keep if snapshot is None else [*keep, "ensemble"],
            ).history
        found = {name: history[name][:, config["burn_in"] :].mean(1) for name in ("rmse", "ess")}
        found |= {name: history[name] for name in keep}
        if "path" in keep:
            found["error"] = root_mean_square(history["path"] - known["path"])
        if snapshot is not None:
            found["members"] = history["ensemble"][list(range(len(snapshot))), snapshot.tolist()]
        return {name: values.cpu().numpy() for name, values in found.items()}

    observed = hashlib.sha256(np.ascontiguousarray(truths["y"]).data).hexdigest()
    name = f"{config['chosen']['filter']}_{config['members']}"
    return study.remember(name, config | {"observed": observed}, make)


def study_config(study: Study, overrides: str) -> Config:
    """The command's config for `overrides`, with the study's seed and the paper's EnGSF."""
    shared = [f"{key}={study.settings[key]}" for key in ("seed", "device")]
    config = compose([*shared, "kernels=false", *overrides.split()])
    if config["chosen"]["filter"] == "engsf":
        config["filter"] |= {"bandwidth": "paper", "inflation": 1.0}
    return config
