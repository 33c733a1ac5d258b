"""One Hydra job as a run."""

from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_engsf._experiment.config import resolve
from torch_engsf._experiment.runner import run


def run_job(composed: DictConfig) -> None:
    """Run into the folder that Hydra names for the present job."""
    launch = HydraConfig.get()
    folder, is_sweep = Path(launch.runtime.output_dir), launch.mode == RunMode.MULTIRUN
    if "${now:" not in str(OmegaConf.to_container(launch.sweep if is_sweep else launch.run)):
        run(resolve(composed, launch), folder)
        return
    # Hydra makes a folder named after the clock even for a run that is resumed or refused, and
    # every rank reads its own clock. Only a folder that gets used should stay.
    _remove_if_empty(folder)
    try:
        summary = run(resolve(composed, launch), folder, may_rename=True)
    finally:
        _remove_if_empty(folder)
    if is_sweep and not summary:  # this rank wrote nothing
        with suppress(OSError):
            if [path.name for path in folder.parent.iterdir()] == ["multirun.yaml"]:
                (folder.parent / "multirun.yaml").unlink()
        _remove_if_empty(folder.parent)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
