"""The command: `python -m torch_engsf.run model=lorenz95 filter=engsf`, or `torch-engsf`."""

from torch_engsf._commands import launch
from torch_engsf._commands.job import run_job

__all__ = ["main"]


def main() -> None:
    """Run what the command line asks for."""
    launch(run_job, "config")


if __name__ == "__main__":
    main()
