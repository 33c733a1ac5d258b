"""From a config to a folder of results. The names below are what the commands build on."""

from torch_engsf._experiment.config import CONF, Config, compose
from torch_engsf._experiment.entry import launch
from torch_engsf._experiment.errors import plain_errors
from torch_engsf._experiment.experiment import Experiment, build
from torch_engsf._experiment.folder import RunFolder
from torch_engsf._experiment.runner import run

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
