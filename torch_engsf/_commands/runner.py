"""Run an experiment into a folder."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torch_engsf._commands.loop import Loop
from torch_engsf._commands.recording import Recording
from torch_engsf._errors import InputError
from torch_engsf._execution.notices import catching
from torch_engsf._execution.ranks import Ranks, meeting
from torch_engsf._execution.shard import Shard
from torch_engsf._execution.signals import Signals, Stopped
from torch_engsf._execution.unmarked import watching_unmarked
from torch_engsf._loop.health import warn_of_new_rules
from torch_engsf._reports.console import Console, resume_hint
from torch_engsf._reports.outputs import write_reports
from torch_engsf._setup.config import Config
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.keys import check_config
from torch_engsf._setup.planning import check_disk, prepare
from torch_engsf._storage.checkpoint import Checkpoint, load_checkpoint
from torch_engsf._storage.claiming import claim_existing, claim_new
from torch_engsf._storage.data import load_rows, save_rows
from torch_engsf._storage.folder import RunFolder
from torch_engsf._storage.formats import PRESENT_RULES
from torch_engsf._storage.results import write_results
from torch_engsf._storage.resuming import continuation, resumed_config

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
    resuming, job = config["resume"] is not None, config.get("job")
    folder = RunFolder(str(config["resume"]) if resuming or path is None else path)
    notices: dict[str, str] = {}
    with catching(notices):
        if config.get("fit") and not resuming and (may_rename or not folder.is_taken):
            from torch_engsf._setup.fitting import fitted  # a slow import

            config = fitted(config)
        kept = load_rows(folder) if resuming else None
        experiment = prepare(resumed_config(config, folder) if resuming else config, kept)

    with ExitStack() as stack:
        ranks = stack.enter_context(meeting(experiment.like.device))
        console = Console(experiment, ranks.leads)
        stack.enter_context(_advice_on_stopping(lambda: folder))
        with Signals() as signals:
            if ranks.leads and resuming:
                stack.enter_context(claim_existing(folder.path, job))
            elif ranks.leads:
                folder = stack.enter_context(claim_new(folder.path, may_rename=may_rename, job=job))
            folder = ranks.broadcast(folder)
            stored = _open(experiment, folder, ranks, resuming, console)
            with signals.interruptible(), catching(notices):
                if stored.format < PRESENT_RULES and stored.progress.cycle:
                    warn_of_new_rules(experiment.filter)
                shard = _warm_shard(experiment, stored, ranks)
            recording, done = None, stored.progress.cycle
            ranks.gather([None])  # the clock starts once every rank has compiled
            if ranks.leads:
                if experiment.feed is not None:
                    save_rows(folder, experiment.feed.rows)
                folder.write_config(experiment.config)
                recording = Recording(experiment, stored, console)
                for kind, text in notices.items():
                    recording.warn(kind, text)
            loop = Loop(experiment, shard, ranks, signals, recording)
            if resuming and done == 0:  # an earlier checkpoint's history is about to be replaced
                loop.save()
            stack.callback(console.close)
            console.show_progress(done)
            with watching_unmarked(experiment, console.suggest_pure):
                states = loop.finish(done)
        console.close()
        if recording is None or states is None:
            return {}
        if experiment.config["burn_in"] and not stored.sums.has_passed_burn_in:
            recording.warn("burn_in", _within_burn_in(experiment.config))
        write_results(experiment, stored, states)
        summary = write_reports(experiment, stored, states, recording.events)
    console.show_summary(summary)
    return summary


def _open(
    experiment: Experiment, folder: RunFolder, ranks: Ranks, resuming: bool, console: Console
) -> Checkpoint:
    """Where the run stands. A folder that is resumed is only read."""
    stored, reason = Checkpoint(folder), None
    if resuming:
        stored, reason = continuation(experiment, load_checkpoint(folder))
    if ranks.leads:
        stored.history.verify()
        check_disk(experiment, folder.path, stored.progress.cycle)
        if not resuming:
            folder.write_config(experiment.config)
    console.announce(folder.path)
    if resuming:
        console.announce_resuming(stored.progress.cycle, reason)
    return stored


def _warm_shard(experiment: Experiment, stored: Checkpoint, ranks: Ranks) -> Shard:
    shard = Shard(experiment, ranks.shard(experiment.config["batch"]), stored.states)
    stored.states = None  # the shard has its own copy
    began = time.perf_counter()
    shard.warm_up()
    stored.progress.compile_seconds += time.perf_counter() - began
    return shard


def _within_burn_in(config: Config) -> str:
    return (
        f"All {config['cycles']} cycles lie within burn_in={config['burn_in']}, so the scores "
        "include the burn-in. Give more cycles for scores that can be compared."
    )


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
