"""One Hydra job as a run."""

from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_engsf._experiment.config import resolve
from torch_engsf._experiment.runner import run


def run_job(composed: DictConfig) -> None:
    """Run into the folder that Hydra has made for the present job."""
    launch = HydraConfig.get()
    folder = Path(launch.runtime.output_dir)
    pattern = launch.sweep if launch.mode == RunMode.MULTIRUN else launch.run
    is_stamped = "${now:" in str(OmegaConf.to_container(pattern))
    try:
        run(resolve(composed, launch), folder, may_rename=is_stamped)
    finally:
        # Hydra makes a folder even for a resumed or refused run, and one for each rank's clock.
        if is_stamped:
            with suppress(OSError):
                folder.rmdir()
