"""The earlier home of the commands' code, kept for the configs and scripts that name it."""

from torch_engsf._commands import *  # noqa: F403
from torch_engsf._commands import __all__ as __all__
