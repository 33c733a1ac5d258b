"""What may change when a run is carried on, and what may not."""

import copy
import json
from typing import Any

from torch_engsf._errors import InputError
from torch_engsf._experiment.checkpoint import Progress
from torch_engsf._experiment.checks import check_config, is_under
from torch_engsf._experiment.config import GROUPS, Config, flatten
from torch_engsf._experiment.experiment import Experiment
from torch_engsf._experiment.folder import RunFolder
from torch_engsf._experiment.measured import Measured

_CHANGEABLE = ("cycles", "device", "compile", "chunk", "log", "checkpoint", "data.path")
_NOT_SETTINGS = ("resume", "overrides", "import_from", "chosen")


def resumed_config(request: Config, folder: RunFolder) -> Config:
    """The folder's config, with the overrides of `request` that do not conflict with it."""
    saved = folder.config()
    try:
        check_config(saved)
    except InputError as error:
        raise InputError(f"{folder.config_file} is damaged: {error}") from None
    config, before, asked = copy.deepcopy(saved), dict(flatten(saved)), dict(flatten(request))
    for override in request["overrides"]:
        key = override.partition("=")[0].lstrip("+~")
        key = f"chosen.{key}" if key in GROUPS else key
        if key == "resume":
            continue
        for name in [name for name in asked if is_under(name, [key])] or [key]:
            if is_under(name, _CHANGEABLE) and name in asked:
                section, _, leaf = name.rpartition(".")
                (config[section] if section else config)[leaf] = asked[name]
            elif override not in saved["overrides"] and asked.get(name) != before.get(name):
                raise InputError(
                    f"{override} conflicts with the run in {folder.path}, which has "
                    f"{name.removeprefix('chosen.')}={before.get(name)}. Leave it out, or start "
                    f"a new run; resume can change only {', '.join(_CHANGEABLE)}."
                )
    if (saved["data"]["path"] is None) != (config["data"]["path"] is None):
        raise InputError(
            f"data.path conflicts with the run in {folder.path}, which has "
            f"data.path={saved['data']['path']}. Leave it out, or start a new run."
        )
    config["import_from"] = list(dict.fromkeys(saved["import_from"] + request["import_from"]))
    return config


def fixed_settings(config: Config) -> dict[str, Any]:
    """The values that a run's checkpoint is tied to, as JSON gives them back."""
    free: tuple[str, ...] = _CHANGEABLE + _NOT_SETTINGS
    if config["forecast"]:  # its cycles follow the last observation, which therefore cannot move
        free = tuple(key for key in free if key != "cycles")
    fixed = {key: value for key, value in flatten(config) if not is_under(key, free)}
    return dict(json.loads(json.dumps(fixed)))


def fingerprint(experiment: Experiment, cycles: int) -> str | None:
    """Of the measurements of the first `cycles`, if there are any."""
    source = experiment.source
    return source.fingerprint(cycles) if isinstance(source, Measured) else None


def check_continuation(experiment: Experiment, progress: Progress, folder: RunFolder) -> None:
    """Refuse to carry `progress` on as a different experiment."""
    settings = fixed_settings(experiment.config)
    for key, value in progress.settings.items():
        if json.dumps(settings.get(key)) != json.dumps(value):  # so that NaN equals NaN
            raise InputError(
                f"{key}={settings.get(key)} conflicts with the checkpoint in {folder.path}, which "
                f"was made with {key}={value}. Go back to that, or start a new run."
            )
    if experiment.length < progress.cycle:
        raise InputError(
            f"cycles is {experiment.config['cycles']}, but the run in {folder.path} has done "
            f"{progress.cycle}. Give at least that, or leave cycles out."
        )
    if progress.data != fingerprint(experiment, progress.cycle):
        raise InputError(
            f"{experiment.config['data']['path']} has changed in the {progress.cycle} times that "
            "the run has used. Give the original file as data.path, or start a new run."
        )
