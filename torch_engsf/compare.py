"""Compare finished runs: `python -m torch_engsf.compare FOLDER...`."""

from torch_engsf._commands import plain_errors
from torch_engsf._commands.comparison.command import compare_folders, parse_arguments

__all__ = ["main"]


def main() -> None:
    """Compare what the command line names."""
    with plain_errors():
        compare_folders(parse_arguments())


if __name__ == "__main__":
    main()
