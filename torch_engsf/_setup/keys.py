"""What each key of the config may hold. Models, filters and the reader check their own."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch_engsf._errors import InputError
from torch_engsf._files import read_observations
from torch_engsf._loop.record import KEEPABLE
from torch_engsf._setup.config import Config, flatten

# What `keep` can name beyond the library's series: one number a cycle, or what a twin knows.
PER_CYCLE = (
    *("log_likelihood", "ess", "spread", "forecast_spread"),
    *("inflation", "bandwidth", "radius", "failed_members", "outliers"),
)
NEEDS_TRUTH = ("truth", "truth_path", "rmse", "forecast_rmse", "crps")
SERIES = (*KEEPABLE, "y", *PER_CYCLE, *NEEDS_TRUTH)


class _Rule(NamedTuple):
    wanted: str
    allows: Callable[[Any], bool]

    def or_auto(self) -> "_Rule":
        return _Rule(f"{self.wanted}, or auto", lambda v: v == "auto" or self.allows(v))


def _whole(least: int) -> _Rule:
    return _Rule(f"a whole number of at least {least}", lambda v: type(v) is int and v >= least)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_names(value: Any) -> bool:
    return (
        isinstance(value, list)
        and all(isinstance(name, str) for name in value)
        and len(set(value)) == len(value)
    )


_SWITCH = _Rule("true or false", lambda v: isinstance(v, bool))
_DURATION = _Rule("a number of at least 0", lambda v: _is_number(v) and v >= 0)
_PATH = _Rule("a path", lambda v: v is None or (type(v) in (str, int) and v != ""))
_RULES = {
    "members": _whole(2),
    "batch": _whole(1).or_auto(),
    "seed": _whole(0),
    "cycles": _whole(1).or_auto(),
    "burn_in": _whole(0),
    "interval": _Rule("a number above 0", lambda v: _is_number(v) and v > 0).or_auto(),
    "start": _Rule("a number, a date or auto", lambda v: _is_number(v) or isinstance(v, str)),
    "lag": _Rule(
        "a whole number of at least 0, or all", lambda v: v == "all" or _whole(0).allows(v)
    ),
    "forecast": _whole(0).or_auto(),
    "leads": _whole(0),
    "variables": _Rule("distinct names such as [x,y,z]", lambda v: v is None or _is_names(v)),
    "keep": _Rule(
        f"a list such as [mean,std], from {', '.join(SERIES)}",
        lambda v: _is_names(v) and set(v) <= set(SERIES),
    ),
    "device": _Rule("auto, cpu, cuda or another torch device", lambda v: isinstance(v, str)),
    "dtype": _Rule("float32 or float64", lambda v: v in ("float32", "float64")),
    "kernels": _SWITCH.or_auto(),
    "compile": _SWITCH.or_auto(),
    "chunk": _whole(1).or_auto(),
    "resume": _PATH,
    "data.path": _PATH,
    "truth.spin_up": _DURATION,
    "truth.noise": _SWITCH,
    "log.every": _whole(1).or_auto(),
    "log.tensorboard": _SWITCH,
    "log.figures": _SWITCH,
    "log.console": _SWITCH,
    "checkpoint.seconds": _DURATION,
}
BOOKKEEPING = (  # how a run was started
    *("resume", "overrides", "import_from", "automatic", "job", "start_date", "fingerprint"),
    *("fitted", "auto_device"),
)
_CHECKED_ELSEWHERE = (
    *(
        "model",
        "filter",
        "truth.initial",
        "truth.dynamics",
        "chosen",
        "legacy",
        "fit",
        *BOOKKEEPING,
    ),
    *(f"data.{option}" for option in inspect.signature(read_observations).parameters),
)


def check_config(config: Config) -> None:
    """Refuse a key that is unknown or missing, or a value that its key cannot take."""
    values = dict(flatten(config))
    for key in values:
        if key not in _RULES and not is_under(key, _CHECKED_ELSEWHERE):
            raise InputError(unknown_key(key, [*_RULES, *_CHECKED_ELSEWHERE]))
    for key, rule in _RULES.items():
        if key not in values:
            raise InputError(f"{key} is missing; give {rule.wanted}.")
        if not rule.allows(values[key]):
            raise InputError(f"{key} is {values[key]!r}; give {rule.wanted}.")
    if "smoothed_ensemble" in config["keep"] and config["lag"] != "all":
        raise InputError("keep names smoothed_ensemble, whose paths are whole; add lag=all.")


def is_under(key: str, sections: Iterable[str]) -> bool:
    """Whether the dotted `key` is one of `sections`, or lies in one."""
    return any(f"{key}.".startswith(f"{section}.") for section in sections)


def unknown_key(key: str, known: list[str]) -> str:
    """The message for a mistyped `key`."""
    section = key.rpartition(".")[0]
    by_name = {other.rpartition(".")[2]: other for other in known}
    if close := difflib.get_close_matches(key.rpartition(".")[2], by_name, n=1, cutoff=0.7):
        return f"There is no key {key}. Did you mean {by_name[close[0]]}?"
    if section and (siblings := [other for other in known if is_under(other, [section])]):
        return f"There is no key {key}. Choose from {', '.join(siblings)}."
    return f"There is no key {key}. --help lists the keys."
