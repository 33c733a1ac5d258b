"""Turn what a user can get wrong into one line, with no traceback."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torch_engsf._errors import InputError
from torch_engsf._execution.signals import Stopped
from torch_engsf._setup.keys import unknown_key

_FULL_ERROR = "HYDRA_FULL_ERROR"
_EXPECTED = (InputError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the process on bad input or a signal. Faults in code keep their traceback."""
    if os.environ.get(_FULL_ERROR) == "1":
        yield
        return
    os.environ[_FULL_ERROR] = "1"  # or Hydra would print the error itself
    try:
        yield
    except _EXPECTED as error:
        sys.exit(f"Error: {' '.join(_describe(error).split())}")
    except (MemoryError, torch.OutOfMemoryError):
        sys.exit("Error: Out of memory. Give a smaller chunk=, log.every= or members=.")
    except KeyboardInterrupt as interrupt:
        stop = interrupt if isinstance(interrupt, Stopped) else Stopped()
        print(stop.message, file=sys.stderr)
        sys.exit(128 + stop.signal)
    finally:
        del os.environ[_FULL_ERROR]


def _describe(error: BaseException) -> str:
    text, cause = str(error), error.__cause__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if Path(group, f"{name}.yaml").is_file():
            return f"There is a file {group}/{name}.yaml here; add --config-dir . to use it."
        if Path(group, f"{name}.yml").is_file():
            return f"Rename {group}/{name}.yml to {name}.yaml, and give --config-dir . to use it."
        return f"There is no {group}={name}. Choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write KEY=VALUE, or KEY='\"A, B\"' for any text."
    if clash := re.match("In 'experiment/(.+?)'.*Cannot merge", text, re.DOTALL):
        return f"experiment={clash[1]} does not fit the chosen model. Leave out model=."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key or 'The config'}: {text.splitlines()[0]}"
    if isinstance(error, HydraException) and (key := re.match("Could not override '(.+?)'", text)):
        parent = getattr(cause, "parent_node", None)
        if isinstance(cause, OmegaConfBaseException) and isinstance(parent, DictConfig):
            section = str(cause.full_key).removesuffix(str(cause.key))
            known = [f"{section}{name!s}" for name in parent if not str(name).startswith("_")]
            hint = f" To pass an argument that the YAML file lacks, write +{key[1]}=VALUE."
            takes_more = "_target_" in parent
            return unknown_key(f"{section}{cause.key}", known) + (hint if takes_more else "")
        return unknown_key(key[1], [])
    if isinstance(error, HydraException) and cause is not None:
        return f"{text} {_describe(cause)}"
    return text
