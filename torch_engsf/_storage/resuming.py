"""What may change when a run is carried on, and what may not."""

import copy
import json
from typing import Any

from torch_engsf._errors import InputError
from torch_engsf._setup.config import GROUPS, Config, flatten, set_key
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.keys import BOOKKEEPING, check_config, is_under
from torch_engsf._setup.measured import Measured
from torch_engsf._storage.checkpoint import Checkpoint, Progress
from torch_engsf._storage.folder import RunFolder

_CHANGEABLE = ("cycles", "device", "kernels", "compile", "chunk", "log", "checkpoint")
_CHANGEABLE_WITH_A_FILE = ("forecast", "interval", "data.path", "data.max_megabytes")


def resumed_config(request: Config, folder: RunFolder) -> Config:
    """The folder's config, with the overrides of `request` that do not conflict with it."""
    saved = folder.config()
    try:
        check_config(saved)
    except InputError as error:
        raise InputError(f"{folder.config_file} is damaged: {error}") from None
    config, before, asked = copy.deepcopy(saved), dict(flatten(saved)), dict(flatten(request))
    for key in saved.get("automatic", []):  # so that they follow a file that has grown
        set_key(config, key, "auto")
    changeable = _changeable(saved)
    for override in request["overrides"]:
        key = override.partition("=")[0].lstrip("+~")
        key = f"chosen.{key}" if key in GROUPS else key
        if key == "resume":
            continue
        for name in [name for name in asked if is_under(name, [key])] or [key]:
            if is_under(name, changeable) and asked.get(name) is not None:
                set_key(config, name, asked[name])
            elif override not in saved["overrides"] and asked.get(name) != before.get(name):
                raise InputError(
                    f"{override} conflicts with the run in {folder.path}, which has "
                    f"{name.removeprefix('chosen.')}={before.get(name)}. Leave it out, or start "
                    f"a new run; resume can change only {', '.join(changeable)}."
                )
    config["import_from"] = list(dict.fromkeys(saved["import_from"] + request["import_from"]))
    return config


def note_origin(experiment: Experiment, progress: Progress) -> None:
    """Tie `progress` to the settings and the measurements that it came from."""
    progress.settings = _fixed_settings(experiment.config)
    if isinstance(experiment.source, Measured):
        progress.data = experiment.source.fingerprint(progress.cycle)
        progress.ends = experiment.source.ends(progress.cycle)


def continuation(experiment: Experiment, stored: Checkpoint) -> tuple[Checkpoint, str | None]:
    """Where `experiment` goes on from, and the reason if that is the start and not `stored`."""
    progress, folder, data = stored.progress, stored.folder, experiment.source
    if stored.states is None:
        return stored, None
    _check_settings(experiment.config, progress, folder)
    reason = "its checkpoint lies past the data, in a forecast" if progress.is_spent else None
    if isinstance(data, Measured) and progress.data != data.fingerprint(progress.cycle):
        if not progress.ends or progress.data != data.fingerprint_until(progress.ends):
            raise InputError(
                f"{experiment.config['data']['path']} has changed in the {progress.cycle} times "
                "that the run has used. Give the original file as data.path, or start a new run."
            )
        reason = "a series has new rows at times that the others had passed"
    if experiment.config["cycles"] < progress.cycle:
        raise InputError(
            f"cycles is {experiment.config['cycles']}, but the run in {folder.path} has done "
            f"{progress.cycle}. Give at least that, or leave cycles out."
        )
    return (stored if reason is None else Checkpoint(folder)), reason


def _check_settings(config: Config, progress: Progress, folder: RunFolder) -> None:
    settings = _fixed_settings(config)
    for key, value in progress.settings.items():
        is_same = json.dumps(settings.get(key)) == json.dumps(value)  # so that NaN equals NaN
        if not is_same and not is_under(key, _changeable(config)):
            raise InputError(
                f"{key}={settings.get(key)} conflicts with the checkpoint in {folder.path}, which "
                f"was made with {key}={value}. Go back to that, or start a new run."
            )


def _fixed_settings(config: Config) -> dict[str, Any]:
    """The values that a run's checkpoint is tied to, as JSON gives them back."""
    free = (*_changeable(config), *BOOKKEEPING, "chosen")
    fixed = {key: value for key, value in flatten(config) if not is_under(key, free)}
    return dict(json.loads(json.dumps(fixed)))


def _changeable(config: Config) -> tuple[str, ...]:
    return _CHANGEABLE + (() if config["data"]["path"] is None else _CHANGEABLE_WITH_A_FILE)
