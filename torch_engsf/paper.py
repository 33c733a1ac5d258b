"""Reproduce the paper's figures and numbers: `python -m torch_engsf.paper`."""

from torch_engsf._commands import launch
from torch_engsf._commands.paper.command import reproduce

__all__ = ["main"]


def main() -> None:
    """Run the examples that the command line asks for."""
    launch(reproduce, "paper")


if __name__ == "__main__":
    main()
