"""The folder's format number, and how an earlier format is read as the present one.

Format 2 stops its checkpoint at the last observation, before any forecast. Its config names the
keys that were `auto`, and the behaviours of earlier releases that the run depends on.

Format 3 keeps a copy of the data, the versions of the model's files, and the predictions of the
observations. Its checkpoint stops `leads` cycles before the last measurement.

Format 4 adds `radius` and `surprise` to the states. An earlier one starts them anew.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_engsf._errors import InputError
from torch_engsf._setup.config import Config, typed_keys

FORMAT = 4  # of every file in the folder
PRESENT_RULES = 4  # the first format whose runs adapt as today's do

_RENAMED = {
    "torch_engsf._experiment.vectors.filled": "torch_engsf.vectors.filled",
    "torch_engsf._experiment.vectors.every": "torch_engsf.vectors.every",
}
_LATER_KEYS: dict[str, Any] = {"leads": 0, "fit": None}
_LATER_DATA_KEYS = ("missing_sd", "inputs", "component", "missing_input")
_EARLIER_DEFAULTS = {"torch_engsf.EnGSF": {"bandwidth": "paper", "inflation": 1.0}}


def check_format(found: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, but this release reads up to {FORMAT}. Upgrade "
            "torch_engsf."
        )


def migrated_config(config: Config, format: int) -> Config:
    """The config under which a run of this `format` keeps its numbers."""
    for migrate in (_config_from_format_1, _config_from_format_2)[format - 1 :]:
        config = migrate(config)
    return config


def migrated_progress(progress: dict[str, Any], format: int) -> dict[str, Any]:
    """A checkpoint's record of progress, in the present format."""
    for migrate in (_progress_from_format_1, _progress_from_format_2)[format - 1 :]:
        progress = migrate(progress)
    return progress


def _config_from_format_1(config: Config) -> Config:
    config = dict(_renamed(config))
    typed = dict(override.lstrip("+").partition("=")[::2] for override in config["overrides"])
    automatic = [key for key in ("cycles", "interval") if typed.get(key, "auto") == "auto"]
    defaults = _EARLIER_DEFAULTS.get(config["filter"].get("_target_"), {})
    return config | {
        "filter": config["filter"] | (defaults | config["filter"]),
        "automatic": [] if config["data"]["path"] is None else automatic,
        "kernels": False,
        "legacy": ["ode_noise"],
    }


def _config_from_format_2(config: Config) -> Config:
    data = dict.fromkeys(_LATER_DATA_KEYS) | config["data"]
    config = config | _LATER_KEYS | {"data": data}
    if data["path"] is None:
        return config
    is_default = {"forecast": config["forecast"] == 0, "batch": data["series"] is not None}
    automatic = [key for key in is_default if is_default[key] and key not in typed_keys(config)]
    return config | {
        "automatic": [*config.get("automatic", []), *automatic],
        "legacy": [*config.get("legacy", []), "no_predictions"],
    }


def _progress_from_format_2(progress: dict[str, Any]) -> dict[str, Any]:
    """The settings gain the later keys, but for `legacy`, which is the migration's own."""
    settings = {key: value for key, value in progress["settings"].items() if key != "legacy"}
    kept = {key: value for key, value in progress.items() if key != "ends"}
    return kept | {"settings": settings | _LATER_KEYS, "model_files": None}


def _progress_from_format_1(progress: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint that lies within a forecast cannot be carried on."""
    settings = _renamed(progress["settings"])
    observed = min(progress["cycle"], settings.get("cycles", progress["cycle"]))
    is_spent = observed < progress["cycle"]
    return progress | {"settings": settings, "cycle": observed, "is_spent": is_spent}


def spelt_as_format_1(config: Mapping[str, Any]) -> Config:
    """`config` without the later keys, so that results stored under its hash are found again."""
    older: Config = _renamed(dict(config), {new: old for old, new in _RENAMED.items()})
    for key in ("kernels", *_LATER_KEYS):
        older.pop(key, None)
    for key in _LATER_DATA_KEYS:
        older.get("data", {}).pop(key, None)
    return older


def _renamed(node: Any, names: Mapping[str, str] = _RENAMED) -> Any:
    if isinstance(node, dict):
        return {key: _renamed(value, names) for key, value in node.items()}
    return names.get(node, node) if isinstance(node, str) else node
