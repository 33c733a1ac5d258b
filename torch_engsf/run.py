"""The command: `python -m torch_engsf.run model=lorenz95 filter=engsf`, or `torch-engsf`."""

import hydra
from omegaconf import DictConfig

from torch_engsf._experiment import CONF, plain_errors
from torch_engsf._experiment.job import run_job

__all__ = ["main"]


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def _command(config: DictConfig) -> None:
    run_job(config)


def main() -> None:
    """Run what the command line asks for."""
    with plain_errors():
        _command()


if __name__ == "__main__":
    main()
