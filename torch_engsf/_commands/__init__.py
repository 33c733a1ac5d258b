"""Argument handling, and the runner that joins set-up, execution, storage and reports."""

from torch_engsf._commands.entry import launch
from torch_engsf._commands.errors import plain_errors
from torch_engsf._commands.runner import run
from torch_engsf._setup.building import build
from torch_engsf._setup.config import CONF, Config, compose
from torch_engsf._setup.experiment import Experiment
from torch_engsf._storage.folder import RunFolder

__all__ = [
    "CONF",
    "Config",
    "Experiment",
    "RunFolder",
    "build",
    "compose",
    "launch",
    "plain_errors",
    "run",
]
