"""Build the model, the filter and the observations that a config describes."""

import copy
import hashlib
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_engsf._errors import InputError
from torch_engsf._files import Observations, time_of
from torch_engsf._loop.inputs import batch_size
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._models.state_space import StateSpaceModel, values_per_run
from torch_engsf._models.stepping import time_tensor
from torch_engsf._models.values import as_finite_tensor
from torch_engsf._setup.config import Config, flatten
from torch_engsf._setup.experiment import Experiment, picked_variables
from torch_engsf._setup.feed.following import follow
from torch_engsf._setup.feed.rows import Rows
from torch_engsf._setup.feed.stations import matched
from torch_engsf._setup.keys import NEEDS_TRUTH, check_config
from torch_engsf._setup.measured import Measured, measured_times, rows_ahead, usual_gap
from torch_engsf._setup.model_files import move_data, watching, working_folder
from torch_engsf._setup.objects import allow_imports_from, make
from torch_engsf._setup.parts import make_filter, make_model, model_of_file, spread
from torch_engsf._setup.twin import Twin, initial_truth, without_noise

_DEFAULT_BATCH = 8
# When a run is resumed, these are decided anew if they were `auto`.
_DECIDED_ANEW = ("cycles", "interval", "log.every")
_FOLLOWING_THE_FILE = ("forecast", "start", "batch", "chunk")


def build(config: Config, kept: Rows | None = None) -> Experiment:
    """Check `config` and make what it describes. Nothing is simulated or written.

    Args:
        config: it is not changed.
        kept: what the run has read of earlier versions of its file.
    """
    check_config(config)
    config, is_twin = copy.deepcopy(config), config["data"]["path"] is None
    anew = _DECIDED_ANEW + (() if is_twin else _FOLLOWING_THE_FILE)
    config["automatic"] = [key for key, value in flatten(config) if key in anew and value == "auto"]
    allow_imports_from(config["import_from"])
    experiment = _twin(config) if is_twin else _measured(config, kept)
    batch_size(config["batch"], [experiment.model, experiment.filter])
    if "outliers" in config["keep"] and experiment.model.observation.outliers is None:
        raise InputError("keep names outliers; give the model's Observation outliers=3, say.")
    return experiment


def _runs(*modules: nn.Module) -> int | None:
    return next((value.runs for module in modules for value in values_per_run(module)), None)


def _settle(config: Config, **values: Any) -> None:
    config.update({key: value for key, value in values.items() if config[key] == "auto"})


def _twin(config: Config) -> Experiment:
    model = make_model(config)
    filter = make_filter(config, model)
    _settle(config, forecast=0)
    if config["forecast"]:
        raise InputError(
            "forecast predicts past the end of a file; give data.path, or no forecast."
        )
    if config["cycles"] == "auto":
        raise InputError("cycles=auto means every time of a file; give data.path, or a number.")
    if isinstance(config["start"], str) and config["start"] != "auto":
        raise InputError(f"start is {config['start']!r}; give a number, or data.path for a date.")
    _settle(config, interval=model.dynamics.dt, start=0.0)
    if (picked := picked_variables(model)) is not None:
        spread(config, model, "observation.noise", len(picked))
    _settle(config, batch=_runs(model, filter) or _DEFAULT_BATCH)
    truth = config["truth"]
    with working_folder(config):
        initial = make(truth.get("initial"), "truth.initial")
    if initial is not None:
        initial = torch.atleast_1d(as_finite_tensor(initial, "truth.initial"))
        initial = initial_truth(initial, config["batch"], model.prior.dim)
    true_model = _true_model(config, model)
    seeds = range(config["seed"], config["seed"] + config["batch"])
    kernels = config["kernels"] is not False
    twin = Twin(true_model, seeds, config["start"], initial, truth["spin_up"], kernels)
    return Experiment(config, model, filter, twin)


def _true_model(config: Config, model: StateSpaceModel) -> StateSpaceModel:
    """`model`, but for what the config's `truth` changes."""
    if (changes := config["truth"].get("dynamics")) is not None:
        own = config["model"].get("dynamics")
        if not (isinstance(changes, dict) and isinstance(own, dict)) or {"dt", "dim"} & {*changes}:
            raise InputError(
                "truth.dynamics changes keys of model.dynamics, other than dt and dim, for the "
                "truth alone. Give such as +truth.dynamics.forcing=8."
            )
        model = make_model(config | {"model": config["model"] | {"dynamics": own | changes}})
    return model if config["truth"]["noise"] else without_noise(model)


def _measured(config: Config, kept: Rows | None) -> Experiment:
    if impossible := [name for name in config["keep"] if name in NEEDS_TRUTH]:
        raise InputError(f"keep names {impossible[0]}, but a file has no truth; leave it out.")
    data = config["data"]
    feed = follow(data | {"path": str(data["path"])}, kept)
    move_data(config, data["path"])
    with watching(config) as model_files:
        model = make_model(config, feed.file.inputs)
    filter, file = make_filter(config, model), feed.file
    if config["variables"] is not None and (picked := picked_variables(model)) is not None:
        file = matched(file, config["variables"], picked, data.get("component") is not None)
    if file.sd is not None and isinstance(model.observation, Likelihood):
        raise InputError("The model's Likelihood states the noise itself; leave data.sd out.")
    if isinstance(config["start"], str) and config["start"] != "auto":
        config["start_date"], config["start"] = config["start"], time_of(file, config["start"])
    spread(config, model, "observation.noise", len(file.names))
    _settle(
        config,
        batch=len(file.y) if len(file.y) > 1 else _runs(model, filter) or 1,
        cycles=measured_times(file),
        interval=usual_gap(file.times, model.dynamics.dt),
        start=float(file.times[0]),
    )
    _settle(config, forecast=rows_ahead(file, config["cycles"]))
    batch = batch_size(config["batch"], [model])
    _check_columns(model, file, config["start"], batch)
    source = Measured.of(file, batch, config["cycles"], config["forecast"], config["interval"])
    digests = [source.fingerprint(len(file.times)), *(v.digest for v in model_files.values())]
    config["fingerprint"] = hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()[:16]

    has_own_inputs = file._inputs is not None and len(file.y) > 1
    remake = partial(model_of_file, config, file) if has_own_inputs else None
    return Experiment(config, model, filter, source, feed, model_files, remake)


def _check_columns(model: StateSpaceModel, file: Observations, start: float, runs: int) -> None:
    time = time_tensor(start, model.prior.template.device)
    centre = model.prior.centre(time, model.prior.template).expand(runs, 2, -1)
    with torch.no_grad():
        size = model.observation.check(time.unsqueeze(0), centre)
    names = file.names
    if size != len(names) and size == len(names) * len(file.y):
        raise InputError(
            f"The model observes {size} values, but each series of {file.series_name!r} is a run "
            f"of its own with {len(names)}. To make them one observation, give "
            f"data.component={file.series_name} and no data.series."
        )
    if size != len(names):
        raise InputError(
            f"The model observes {size} values, but the data has {len(names)} "
            f"({', '.join(names[:8])}). Choose the columns with data.values=[NAME,...], or "
            "another model= or model.observation.operator."
        )
