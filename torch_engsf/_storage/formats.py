"""The folder's format number, and how an earlier format is read as the present one.

Format 2 stops its checkpoint at the last observation, before any forecast. Its config names the
keys that were `auto`, and the behaviours of earlier releases that the run depends on.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_engsf._errors import InputError
from torch_engsf._setup.config import Config

FORMAT = 2  # of every file in the folder

_RENAMED = {
    "torch_engsf._experiment.vectors.filled": "torch_engsf.vectors.filled",
    "torch_engsf._experiment.vectors.every": "torch_engsf.vectors.every",
}
_EARLIER_DEFAULTS = {"torch_engsf.EnGSF": {"bandwidth": "paper", "inflation": 1.0}}


def check_format(found: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, but this release reads up to {FORMAT}. Upgrade "
            "torch_engsf."
        )


def config_from_format_1(config: Config) -> Config:
    """The config under which the run keeps its numbers."""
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


def progress_from_format_1(progress: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's record of progress. One that lies within a forecast cannot be carried on."""
    settings = _renamed(progress["settings"])
    observed = min(progress["cycle"], settings.get("cycles", progress["cycle"]))
    is_spent = observed < progress["cycle"]
    return progress | {"settings": settings, "cycle": observed, "is_spent": is_spent}


def spelt_as_format_1(config: Mapping[str, Any]) -> Config:
    """`config` without the later keys, so that results stored under its hash are found again."""
    older: Config = _renamed(dict(config), {new: old for old, new in _RENAMED.items()})
    older.pop("kernels", None)
    older.get("data", {}).pop("missing_sd", None)
    return older


def _renamed(node: Any, names: Mapping[str, str] = _RENAMED) -> Any:
    if isinstance(node, dict):
        return {key: _renamed(value, names) for key, value in node.items()}
    return names.get(node, node) if isinstance(node, str) else node
