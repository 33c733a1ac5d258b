"""How a command starts."""

from collections.abc import Callable

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_engsf._experiment.config import CONF
from torch_engsf._experiment.errors import plain_errors


def launch(task: Callable[[DictConfig], None], config_name: str) -> None:
    """Call `task` with `conf/<config_name>.yaml` and the command line, through Hydra."""
    errors: list[Exception] = []

    @hydra.main(config_path=str(CONF), config_name=config_name, version_base="1.3")
    def command(config: DictConfig) -> None:
        try:
            task(config)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            errors.append(error)  # Hydra would add which job failed, which only a sweep needs

    with plain_errors():
        command()
        if errors:
            raise errors[0]
