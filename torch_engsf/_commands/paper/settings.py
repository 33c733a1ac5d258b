"""The keys of `conf/paper.yaml`, and what they may hold."""

import math
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from torch_engsf._errors import InputError
from torch_engsf._filters.settings import switch
from torch_engsf._models.values import positive_number, whole_number
from torch_engsf._setup.config import Config, flatten
from torch_engsf._setup.devices import choose_device

EXAMPLES = (1, 2, 3, 4)

_LEAST = {
    "seed": 0,
    **{f"example{number}.seeds": 2 for number in EXAMPLES},  # for a confidence interval
    **{f"example{number}.members": 3 for number in EXAMPLES},
    "example2.reference_members": 3,
    "example3.sir_members": 3,
    "example3.cycles": 4,  # until x has changed sign
    "example4.cycles": 21,  # past the burn-in
}
_LISTS = ("example", "example1.members", "example1.variances", "example4.members")
_OTHERS = ("example", "quick", "device", "example1.datum", "example1.variances")
_FARTHEST_DATUM = 2.0  # keeps the posterior on Example 1's grid


def read_settings(composed: DictConfig) -> Config:
    """`composed` as checked, plain data. A key that takes a list may be given one value."""
    settings = cast(Config, OmegaConf.to_container(composed, resolve=True))
    if settings.get("example") == "all":
        settings["example"] = list(EXAMPLES)
    values = dict(flatten(settings))
    if odd := sorted(values.keys() ^ {*_LEAST, *_OTHERS}):
        raise InputError(f"{odd[0]} cannot be added or removed. --help lists the keys.")
    switch(settings["quick"], "quick")
    for key, value in values.items():
        items = value if key in _LISTS and isinstance(value, list) else [value]
        for item in items:
            _check(key, item)
        if key in _LISTS:
            if not items or len(set(items)) < len(items):
                raise InputError(f"{key} is {value}; give one value or more, each once.")
            section, _, name = key.rpartition(".")
            (settings[section] if section else settings)[name] = sorted(items)
    return settings | {"device": str(choose_device(str(settings["device"])))}


def _check(key: str, value: Any) -> None:
    if key in _LEAST:
        whole_number(value, key, _LEAST[key])
    elif key == "example" and (type(value) is not int or value not in EXAMPLES):
        raise InputError(f"example is {value!r}; give 1, 2, 3, 4, a list of them, or all.")
    elif key == "example1.variances":
        positive_number(value, key)
    elif key == "example1.datum":
        distance = abs(value) if type(value) in (int, float) else math.nan
        if not distance <= _FARTHEST_DATUM:
            raise InputError(f"{key} is {value!r}; give a number within ±{_FARTHEST_DATUM:g}.")


def _sized(full: Any, quick: Any, *, _root_: DictConfig) -> Any:
    return quick if _root_.quick else full


OmegaConf.register_new_resolver("sized", _sized, replace=True)
