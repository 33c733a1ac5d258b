"""Build the model, the filter and the observations that a config describes."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_engsf._errors import InputError
from torch_engsf._experiment.checks import NEEDS_TRUTH, check_config
from torch_engsf._experiment.config import Config
from torch_engsf._experiment.devices import choose_device
from torch_engsf._experiment.measured import Measured, usual_gap
from torch_engsf._experiment.objects import allow_imports_from, make
from torch_engsf._experiment.twin import Twin, initial_truth, without_noise
from torch_engsf._files import read_observations
from torch_engsf._filters.base import Filter
from torch_engsf._loop.inputs import batch_size
from torch_engsf._models.state_space import StateSpaceModel, values_per_run
from torch_engsf._models.stepping import time_tensor
from torch_engsf._models.values import as_finite_tensor

Module = TypeVar("Module", bound=nn.Module)

_DEFAULT_BATCH = 8


@dataclass(frozen=True)
class Experiment:
    """A config made real.

    Attributes:
        config: with numbers for `batch`, `cycles`, `interval` and `start`.
        model: on the run's device, with the run's dtype.
        filter: on the run's device.
        source: where the observations come from.
    """

    config: Config
    model: StateSpaceModel
    filter: Filter
    source: Twin | Measured

    @property
    def like(self) -> Tensor:
        """An empty tensor with the run's dtype and device."""
        return self.model.prior.template

    @property
    def length(self) -> int:
        """The number of cycles, those of a forecast included."""
        return int(self.config["cycles"] + self.config["forecast"])

    @property
    def seeds(self) -> range:
        """One for each run."""
        return _seeds(self.config)

    @property
    def series(self) -> list[str]:
        """What is recorded for every run and cycle: `keep`, and what the outputs need."""
        needed = ["mean", "std", "quantiles", "innovation", "innovation_std"]
        if isinstance(self.source, Twin):
            needed = ["truth"] if self.config["lag"] else []
        if self.config["lag"]:
            needed += ["lagged_mean", "lagged_std"]
        return list(dict.fromkeys([*self.config["keep"], *needed]))

    def times(self, first: int = 0, last: int | None = None) -> Tensor:
        """The times of the cycles from `first` up to `last`, float64."""
        if isinstance(self.source, Measured):
            return torch.tensor(self.source.times[first:last])
        counts = torch.arange(first, self.length if last is None else last).double() + 1
        times: Tensor = self.config["start"] + self.config["interval"] * counts
        return times

    def observed_variables(self) -> list[int] | None:
        """The variable that each observation measures, if the operator only picks variables."""
        observation, dim = self.model.observation, self.model.prior.dim
        if observation.indices is not None:
            return [index % dim for index in observation.indices.tolist()]
        is_identity = observation.function is None and observation.matrix is None
        return list(range(dim)) if is_identity else None

    def variable_names(self) -> list[str]:
        """The config's `variables`; else the file's names for what it measures, or x0, x1, ..."""
        if self.config["variables"] is not None:
            return list(self.config["variables"])
        plain = [f"x{index}" for index in range(self.model.prior.dim)]
        names = plain.copy()
        if isinstance(self.source, Measured):
            observed = self.observed_variables() or []
            for index, name in zip(observed, self.source.file.names, strict=False):
                if observed.count(index) == 1:
                    names[index] = name
        return names if len(set(names)) == len(names) else plain


def build(config: Config) -> Experiment:
    """Check `config` and make what it describes. Nothing is simulated or written."""
    check_config(config)
    config = copy.deepcopy(config)
    device, dtype = choose_device(config["device"]), getattr(torch, config["dtype"])
    allow_imports_from(config["import_from"])
    model = _on(device, _make_kind(config, "model", StateSpaceModel))
    model.prior.to(dtype)  # the rest follows the ensemble, and schedules keep exact times
    filter = _on(device, _make_kind(config, "filter", Filter))  # type: ignore[type-abstract]
    filter.check(model)
    if config["variables"] is not None and len(config["variables"]) != model.prior.dim:
        raise InputError(
            f"variables has {len(config['variables'])} names, but the model has "
            f"{model.prior.dim} variables; give one name for each, or variables=null."
        )
    per_run = [value.runs for module in (model, filter) for value in values_per_run(module)]
    make_source = _twin if config["data"]["path"] is None else _measured
    source = make_source(config, model, per_run[0] if per_run else None)
    batch_size(config["batch"], [model, filter])
    return Experiment(config, model, filter, source)


def _make_kind(config: Config, key: str, kind: type[Module]) -> Module:
    made = make(config.get(key), key)
    if not isinstance(made, kind):
        raise InputError(
            f"{key} is a {type(made).__name__}; give it a _target_ that returns a {kind.__name__}."
        )
    return made


def _on(device: torch.device, module: Module) -> Module:
    has_no_float64 = device.type == "mps"
    return (module.float() if has_no_float64 else module).to(device).eval()


def _seeds(config: Config) -> range:
    return range(config["seed"], config["seed"] + config["batch"])


def _settle(config: Config, **values: Any) -> None:
    config.update({key: value for key, value in values.items() if config[key] == "auto"})


def _twin(config: Config, model: StateSpaceModel, runs: int | None) -> Twin:
    if config["forecast"]:
        raise InputError(
            "forecast predicts past the end of a file; give data.path, or no forecast."
        )
    if config["cycles"] == "auto":
        raise InputError("cycles=auto means every time of a file; give data.path, or a number.")
    _settle(config, batch=runs or _DEFAULT_BATCH, interval=model.dynamics.dt, start=0.0)
    truth = config["truth"]
    initial = make(truth.get("initial"), "truth.initial")
    if initial is not None:
        initial = torch.atleast_1d(as_finite_tensor(initial, "truth.initial"))
        initial = initial_truth(initial, config["batch"], model.prior.dim)
    true_model = model if truth["noise"] else without_noise(model)
    return Twin(true_model, _seeds(config), config["start"], initial, truth["spin_up"])


def _measured(config: Config, model: StateSpaceModel, runs: int | None) -> Measured:
    if impossible := [name for name in config["keep"] if name in NEEDS_TRUTH]:
        raise InputError(f"keep names {impossible[0]}, but a file has no truth; leave it out.")
    data = config["data"]
    data["path"] = str(data["path"])
    file = read_observations(**data)
    data["path"] = str(Path(data["path"]).expanduser().absolute())
    _settle(
        config,
        batch=len(file.y) if len(file.y) > 1 else runs or 1,
        cycles=len(file.times),
        interval=usual_gap(file.times, model.dynamics.dt),
        start=float(file.times[0]),
    )
    batch = batch_size(config["batch"], [model])
    _check_columns(model, file.names, config["start"], batch)
    return Measured.of(file, batch, config["cycles"], config["forecast"], config["interval"])


def _check_columns(model: StateSpaceModel, names: tuple[str, ...], start: float, runs: int) -> None:
    time = time_tensor(start, model.prior.template.device)
    centre = model.prior.centre(time, model.prior.template).expand(runs, 2, -1)
    with torch.no_grad():
        size = model.observation.check(time.unsqueeze(0), centre)
    if size != len(names):
        raise InputError(
            f"The model observes {size} values, but the data has {len(names)} "
            f"({', '.join(names[:8])}). Choose the columns with data.values=[NAME,...], or "
            "another model= or model.observation.operator."
        )
