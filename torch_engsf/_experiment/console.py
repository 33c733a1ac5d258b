"""What a run says in the terminal."""

import shlex
import sys
from pathlib import Path
from typing import Any, NoReturn

from tqdm import tqdm

from torch_engsf._experiment.experiment import Experiment

_IN_TABLE = (
    *("rmse", "forecast_rmse", "rmse_all_steps", "smoothed_rmse"),
    *("spread", "crps", "ess", "log_likelihood"),
)
_LISTED = 5  # failed runs, and verdicts


class Console:
    """Warnings always show; all else only if `enabled`."""

    def __init__(self, experiment: Experiment, enabled: bool) -> None:
        self._experiment, self._enabled = experiment, enabled
        self._bar: tqdm[NoReturn] | None = None

    def announce(self, folder: Path) -> None:
        """Say what is about to run."""
        config, chosen = self._experiment.config, self._experiment.config["chosen"]
        size = "" if self._experiment.filter.is_exact else f", members={config['members']}"
        self._say(
            f"{chosen['filter']} on {chosen['experiment'] or chosen['model']}{size}, "
            f"batch={config['batch']}, cycles={config['cycles']}, {config['dtype']} on "
            f"{self._experiment.like.device}\nFolder: {folder}"
        )
        if config["compile"]:
            self._say("Compiling; the first time, this takes up to a minute.")

    def show_progress(self, cycle: int) -> None:
        """Move the bar to `cycle`."""
        if self._bar is None:
            self._bar = tqdm(
                total=self._experiment.length,
                initial=cycle,
                unit="cycle",
                mininterval=0.1 if sys.stderr.isatty() else 5.0,
                disable=not self._enabled,
            )
        self._bar.update(cycle - self._bar.n)

    def close(self) -> None:
        """End the bar."""
        if self._bar is not None:
            self._bar.close()

    def warn(self, text: str) -> None:
        """One line, clear of the bar."""
        tqdm.write(f"Warning: {text}", file=sys.stderr)

    def show_summary(self, summary: dict[str, Any]) -> None:
        """The result table."""
        failed, runs = summary["failed"], len(summary["seeds"])
        prefix = "survivors_" if failed else ""
        lines = [""]
        if failed:
            cases = [f"seed {run['seed']} in cycle {run['cycle']}" for run in failed[:_LISTED]]
            lines.append(
                f"{len(failed)} of {runs} runs failed ({', '.join(cases)}"
                f"{', ...' if len(failed) > _LISTED else ''}), so the batch has no mean."
            )
        if len(failed) < runs:
            lines.append(f"{'survivors only' if failed else '':<16}{'mean':>12}{'stderr':>12}")
            for name in _IN_TABLE:
                is_meaningless = name == "ess" and self._experiment.filter.is_exact
                if name in summary["metrics"] and not is_meaningless:
                    metric = summary["metrics"][name]
                    mean, stderr = metric[f"{prefix}mean"], metric[f"{prefix}stderr"]
                    digits = ".2f" if name == "log_likelihood" else "#.4g"
                    lines.append(f"{name:<16}{_cell(mean, digits)}{_cell(stderr, '#.2g')}")
        for column in summary.get("innovations", [])[:_LISTED]:
            lines.append(f"\n{column['name']}: {column['explanation']}")
        lines.append(
            f"\n{summary['run_cycles_per_second']:,.0f} run-cycles per second, after "
            f"{summary['compile_seconds']:.1f} s of warm-up"
        )
        self._say("\n".join(lines))

    def _say(self, text: str) -> None:
        if self._enabled:
            print(text, flush=True)


def resume_hint(folder: Path) -> str:
    """The argument that carries a run on, quoted for Hydra and the shell if it must be."""
    is_plain = all(character.isalnum() or character in "/_-.+" for character in str(folder))
    is_plain = is_plain and str(folder).isascii()
    return f"resume={folder}" if is_plain else shlex.quote(f'resume="{folder}"')


def _cell(value: float | None, digits: str) -> str:
    text = "-" if value is None else format(value, digits).removesuffix(".")
    return f"{text:>12}"
