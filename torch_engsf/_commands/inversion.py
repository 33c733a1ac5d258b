"""One call of `python -m torch_engsf.inverse`."""

import sys
import warnings
from pathlib import Path
from typing import cast

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torch_engsf._errors import InputError
from torch_engsf._inversion.invert import invert
from torch_engsf._inversion.result import Inversion
from torch_engsf._reports.inversion import closing_lines, maps, pass_line
from torch_engsf._reports.plots.style import as_png, house_style
from torch_engsf._setup.config import Config, import_folders
from torch_engsf._setup.inversion import build_problem, read_data, use_own_noise
from torch_engsf._storage.inversion import (
    StoredInversion,
    load_inversion,
    save_figure,
    save_inversion,
)

_SETTINGS = ("passes", "radius", "block", "batch", "seed")
_FREE_KEYS = ("device", "figure", "resume")  # those that change no result


@torch.no_grad()
def solve(composed: DictConfig) -> None:
    """Invert, saving after each pass; or carry on with the inversion that the folder holds."""
    folder, config, stored = _request(composed)
    model, own = build_problem(config)
    data = read_data(config, model, has_prior=own is None) if stored is None else stored.data
    if data.sd is not None:
        use_own_noise(model, data.sd)
    unknowns, present = model.prior.dim, int((~data.y[0].isnan()).sum())
    print(f"{unknowns:,} unknowns, {present:,} data of {data.y.shape[-1]:,} present", flush=True)

    def save(result: Inversion) -> None:
        save_inversion(folder, StoredInversion(config, data, result))
        print(pass_line(result), flush=True)

    like = model.prior.template
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        result = invert(
            model.prior if own is None else own,
            model.observation,
            data.y.to(like.dtype),
            members=config["members"] if own is None else None,
            positions=model.positions,
            bounds=(model.lower, model.upper) if model.is_bounded else None,
            callback=save,
            state=None if stored is None else stored.result,
            **{key: config[key] for key in _SETTINGS},
        )
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    if (result.failed_at >= 0).all():
        sys.exit(f"Error: Every run failed, so {folder} holds no estimate.")
    stored = StoredInversion(config, data, result)
    shape = None if model.positions is None else model.positions.shape
    if config["figure"] and shape is not None and len(shape) == 2:
        with house_style():
            save_figure(folder, as_png(maps(stored, shape)))
    print(*closing_lines(stored), f"The ensemble is in {folder}", sep="\n")


def _request(composed: DictConfig) -> tuple[Path, Config, StoredInversion | None]:
    """The folder, the config that holds for it, and what it has so far."""
    launch = HydraConfig.get()
    config = cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    config["import_from"] = import_folders(launch)
    free = {key: config[key] for key in _FREE_KEYS}
    folder = Path(str(config["resume"] or launch.runtime.output_dir))
    stored = load_inversion(folder)
    if config["resume"] is None:
        if stored is not None and stored.config | free != config:
            raise InputError(
                f"{folder} holds an inversion with other settings. Give another hydra.run.dir, or "
                f"finish that one with resume={folder}."
            )
        return folder, config, stored
    if stored is None:
        raise InputError(f"{folder} holds no finished pass of an inversion; start it anew.")
    typed = [override.lstrip("+~").partition("=")[0] for override in launch.overrides.task]
    if fixed := [key for key in typed if key not in _FREE_KEYS]:
        raise InputError(
            f"{fixed[0]} cannot change on resuming, since the passes so far depend on it. Leave "
            "it out, or start a new inversion."
        )
    folders = list(dict.fromkeys(stored.config["import_from"] + config["import_from"]))
    return folder, stored.config | free | {"import_from": folders}, stored
