"""Solve a static inverse problem: `python -m torch_engsf.inverse`."""

from torch_engsf._commands import launch
from torch_engsf._commands.inversion import solve

__all__ = ["main"]


def main() -> None:
    """Run the inversion that the command line asks for."""
    launch(solve, "inverse")


if __name__ == "__main__":
    main()
