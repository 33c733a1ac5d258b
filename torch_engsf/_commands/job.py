"""One Hydra job as a run."""

from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_engsf._commands.runner import run
from torch_engsf._errors import InputError
from torch_engsf._setup.config import resolve
from torch_engsf._storage.claiming import folder_of_job


def run_job(composed: DictConfig) -> None:
    """Run into the folder that Hydra names for the present job."""
    launch = HydraConfig.get()
    folder, is_sweep = Path(launch.runtime.output_dir), launch.mode == RunMode.MULTIRUN
    by_the_clock = "${now:" in str(OmegaConf.to_container(launch.sweep if is_sweep else launch.run))
    config = resolve(composed, launch)
    if is_sweep and "submitit" in launch.launcher._target_:  # it may run one job several times
        config["job"] = str(launch.job.id)
        if config["resume"] is None and (begun := folder_of_job(folder, config["job"])):
            config["resume"] = str(begun)
    if by_the_clock or is_sweep:  # Hydra has made it, even for a job that will write nothing
        with suppress(OSError):
            folder.rmdir()
    summary = run(config, folder, may_rename=by_the_clock)
    if summary and len(summary["failed"]) == len(summary["seeds"]):
        count = len(summary["seeds"])
        raise InputError(
            f"{'The run' if count == 1 else f'All {count} runs'} failed, so there is no result. "
            + next((text for text in summary["warnings"] if "blew up" in text), "")
        )
