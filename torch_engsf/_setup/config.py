"""Where the configs lie, the resolvers they use, and how they become plain data."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf, open_dict

from torch_engsf._errors import InputError
from torch_engsf._setup.overrides import quoted
from torch_engsf._setup.yaml_files import read_yaml_leniently

Config: TypeAlias = dict[str, Any]  # resolved: nothing but dicts, lists, numbers and text

GROUPS = ("model", "filter", "experiment")

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def compose(overrides: Sequence[str] = ()) -> Config:
    """The config that the command would get from `overrides`. It works inside a Hydra job too."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            composed = hydra.compose("config", [*map(quoted, overrides)], return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra = outer
    launch = composed.hydra
    with open_dict(composed):
        del composed["hydra"]
    return resolve(composed, launch)


def resolve(composed: DictConfig, launch: Any) -> Config:
    """`composed` as plain data, with what Hydra's own config `launch` knows of its origin."""
    composed = composed.copy()
    composed.chosen = {group: launch.runtime.choices.get(group) for group in GROUPS}
    needed = OmegaConf.select(composed, "experiment.model")
    if needed not in (None, composed.chosen.model):
        raise InputError(
            f"experiment={composed.chosen.experiment} is a set-up of model={needed}, and does not "
            f"fit model={composed.chosen.model}. Leave one of the two out."
        )
    config = cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    for table in ("tuned", "experiment"):  # the filter has taken what it needs from them
        config.pop(table, None)
    return config | {
        "overrides": OmegaConf.to_container(launch.overrides.task),
        "import_from": import_folders(launch),
    }


def import_folders(launch: Any) -> list[str]:
    """Where users' own Python files may lie, given Hydra's own config `launch`."""
    own = [s.path for s in launch.runtime.config_sources if s.schema == "file"]
    folders = [Path(launch.runtime.cwd), *(Path(path).resolve() for path in own)]
    return [str(folder) for folder in dict.fromkeys(folders) if folder != CONF]


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def typed_keys(config: Config) -> list[str]:
    """The keys that the command line set."""
    return [override.partition("=")[0].lstrip("+~") for override in config["overrides"]]


def set_key(config: Config, key: str, value: Any) -> None:
    """Give the dotted `key` a `value`."""
    *sections, name = key.split(".")
    for section in sections:
        config = config[section]
    config[name] = value


def _tuned(setting: str, default: Any, *, _root_: DictConfig) -> Any:
    """The chosen filter's `setting` at the nearest number of members in the table.

    Settings that were tuned with a radius do not go with `auto`, but for the budget `forecasts`.
    """
    if setting not in ("radius", "forecasts") and _if_auto_radius(True, False, _root_=_root_):
        return default
    is_experiment = OmegaConf.select(_root_, "experiment.model") is not None
    tables = OmegaConf.select(_root_, "experiment.tuned" if is_experiment else "tuned")
    name, window = _root_.chosen.filter, OmegaConf.select(_root_, "filter.window")
    table, members = _table(tables or {}, name, window), _root_.members
    if not table or not isinstance(members, int) or members < 1:
        return default
    nearest = min(sorted(table), key=lambda size: abs(math.log(size / members)))
    return table[nearest].get(setting, default)


def _table(tables: Mapping[str, Any], filter: str, window: Any) -> Any:
    """For a window of several cycles, the nearest table `FILTER_window_K`, if there is one."""
    found = (re.fullmatch(rf"{re.escape(filter)}_window_(\d+)", name) for name in tables)
    windows = sorted(int(match[1]) for match in found if match)
    if windows and isinstance(window, int) and window > 1:
        return tables[f"{filter}_window_{min(windows, key=lambda size: abs(size - window))}"]
    return tables.get(filter)


def _if_simulated(value: Any, otherwise: Any = "auto", *, _root_: DictConfig) -> Any:
    return value if _root_.data.path is None else otherwise


def _if_window(value: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    return otherwise if OmegaConf.select(_root_, "filter.window", default=1) == 1 else value


def _if_auto_radius(value: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    return value if OmegaConf.select(_root_, "filter.radius") == "auto" else otherwise


def _shipped(name: str) -> str:
    return str(CONF / name)


read_yaml_leniently()
OmegaConf.register_new_resolver("tuned", _tuned, replace=True)
OmegaConf.register_new_resolver("if_simulated", _if_simulated, replace=True)
OmegaConf.register_new_resolver("if_window", _if_window, replace=True)
OmegaConf.register_new_resolver("if_auto_radius", _if_auto_radius, replace=True)
OmegaConf.register_new_resolver("shipped", _shipped, replace=True)
