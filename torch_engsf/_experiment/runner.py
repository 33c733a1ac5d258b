"""Run an experiment into a folder, one segment of cycles at a time."""

import errno
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from torch_engsf._errors import InputError
from torch_engsf._experiment.carry import Arrays, join_runs
from torch_engsf._experiment.checkpoint import Checkpoint, load_checkpoint
from torch_engsf._experiment.checks import check_config
from torch_engsf._experiment.config import Config
from torch_engsf._experiment.console import Console, resume_hint
from torch_engsf._experiment.experiment import Experiment, build
from torch_engsf._experiment.folder import RunFolder, claim
from torch_engsf._experiment.history import History
from torch_engsf._experiment.ledger import Ledger
from torch_engsf._experiment.outputs import write_outputs
from torch_engsf._experiment.planning import check_disk, plan
from torch_engsf._experiment.resume import check_continuation, resumed_config
from torch_engsf._experiment.shard import Report, Shard
from torch_engsf._experiment.signals import Signals, Stopped
from torch_engsf._experiment.team import Team

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@torch.no_grad()
def run(
    config: Config, path: str | os.PathLike[str] | None = None, *, may_rename: bool = False
) -> dict[str, Any]:
    """Run `config`, or carry on the run that its `resume` names.

    Args:
        config: from `compose`.
        path: a new run's folder.
        may_rename: if `path` is another run's, add a number to its name.

    Returns:
        The content of `summary.json`; nothing on the ranks that do not write it.
    """
    check_config(config)
    resuming = config["resume"] is not None
    path = Path(str(config["resume"]) if resuming or path is None else path).expanduser()
    if resuming:
        config = resumed_config(config, RunFolder(path))
    experiment = plan(build(config))
    team = Team.join(experiment.like.device)
    console = Console(experiment, enabled=team.leads and config["log"]["console"])

    with ExitStack() as stack:
        folder = RunFolder(path)
        stack.enter_context(_advice_on_stopping(lambda: folder))
        with Signals() as signals:
            if team.leads:
                folder = stack.enter_context(claim(path, resuming=resuming, may_rename=may_rename))
            folder = team.broadcast(folder)
            try:
                checkpoint = _open(experiment, folder, team, resuming)
                console.announce(folder.path)
                with signals.interruptible():
                    shard = _warm_shard(experiment, checkpoint, team, console)
            except Exception:
                if team.leads and not resuming:
                    folder.abandon()
                raise
            ledger = None
            team.gather([None])  # the clock starts once every rank has compiled
            if team.leads:
                folder.write_config(experiment.config)
                ledger = Ledger(experiment, folder, checkpoint, console)
            stack.callback(console.close)
            console.show_progress(checkpoint.progress.cycle)
            states = _loop(experiment, checkpoint.progress.cycle, shard, ledger, team, signals)
        console.close()
        summary = {} if ledger is None else write_outputs(ledger, states)
    if summary:
        console.show_summary(summary)
    return summary


def _open(experiment: Experiment, folder: RunFolder, team: Team, resuming: bool) -> Checkpoint:
    """Where the run stands. A folder that is resumed is only read."""
    checkpoint = load_checkpoint(folder) if resuming else Checkpoint()
    if checkpoint.states is not None:
        check_continuation(experiment, checkpoint.progress, folder)
    if team.leads:
        History(folder.history_folder, checkpoint.progress.history).verify()
        check_disk(experiment, folder.path, checkpoint.progress.cycle)
        if not resuming:
            folder.write_config(experiment.config)
    return checkpoint


def _warm_shard(
    experiment: Experiment, checkpoint: Checkpoint, team: Team, console: Console
) -> Shard:
    shard = Shard(experiment, team.shard(experiment.config["batch"]), checkpoint.states)
    checkpoint.states = None  # the shard has its own copy
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        shard.warm_up()
    checkpoint.progress.compile_seconds += time.perf_counter() - began
    for text in dict.fromkeys(str(warning.message) for warning in caught if team.leads):
        console.warn(text)
    return shard


def _loop(
    experiment: Experiment,
    done: int,
    shard: Shard,
    ledger: Ledger | None,
    team: Team,
    signals: Signals,
) -> Arrays:
    """Do the cycles after the first `done`, and give the leader the batch's last states."""

    def save() -> Arrays:
        parts = team.gather(shard.states())
        if ledger is None:
            return {}
        states = join_runs(parts)
        ledger.save(states)
        return states

    for last in _segment_ends(experiment, done):
        answers: list[Report | Stopped] = []
        try:
            with signals.interruptible():
                answers += shard.propose(last)
        except Stopped as stop:
            answers = [stop]
        answers = team.gather(answers)
        stopped = next((answer for answer in answers if isinstance(answer, Stopped)), None)
        if ledger is not None and stopped is None:
            ledger.record([answer for answer in answers if isinstance(answer, Report)], last)
        stopped, is_due = team.broadcast((stopped, ledger is not None and ledger.is_checkpoint_due))
        if stopped is not None:
            save()
            raise stopped
        shard.accept()
        if is_due and last < experiment.length:
            save()
    return save()


def _segment_ends(experiment: Experiment, done: int) -> Iterator[int]:
    """Multiples of `log.every`, the end of the burn-in, and the end."""
    every, burn_in = experiment.config["log"]["every"], experiment.config["burn_in"]
    while done < experiment.length:
        end = min((done // every + 1) * every, experiment.length)
        done = burn_in if done < burn_in < end else end
        yield done


@contextmanager
def _advice_on_stopping(folder: Callable[[], RunFolder]) -> Iterator[None]:
    """Tell how to carry on after a signal or a full disk."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if not folder().config_file.exists():
            raise
        stop = interrupt if isinstance(interrupt, Stopped) else Stopped()
        raise Stopped(stop.signal, f"Stopped. Carry on with {resume_hint(folder().path)}") from None
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        started = folder().config_file.exists()
        raise InputError(
            f"There is no room on the disk to write in {folder().path} ({error.strerror}). "
            "Nothing that was saved is lost. Free some space, then "
            + (f"carry on with {resume_hint(folder().path)}" if started else "start again.")
        ) from error
