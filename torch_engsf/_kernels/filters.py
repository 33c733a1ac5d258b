"""Filters, described for kernels/filters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._filters.enkf import EnKF
from torch_engsf._filters.etkf import ETKF, LETKF
from torch_engsf._filters.iterated_engsf import IteratedEnGSF
from torch_engsf._filters.iterated_engsf.parts import plan_parts
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._filters.sir import SIR
from torch_engsf._kernels.library import Spec, shared
from torch_engsf._kernels.values import has_constant_values, per_run


def filter_obstacle(filter: Filter) -> str | None:
    """Why `filter` has no kernel; None if it has."""
    if type(filter) not in _SETTINGS:  # a subclass may override anything
        return f"there is none for {type(filter).__name__}"
    if not has_constant_values(filter):
        return "they take no filter setting that is a function of time"
    return None


def describe_filter(filter: Filter, like: Tensor) -> Spec:
    """For ensembles `like` `(batch, N, m)`."""
    return {
        "name": type(filter).__name__,
        "members": like.shape[-2],
        "inflation": per_run(filter.inflation, like),
        "most_inflation": filter.most_inflation,
        "reach": filter.reach or 0.0,
        "leaves_weights": filter.leaves_weights,
        **_SETTINGS[type(filter)](filter, like),
    }


def reports_bandwidth(filter: Filter) -> bool:
    """Whether its history has a `bandwidth`."""
    return isinstance(filter, EnGSF | LocalEnGSF)


def _engsf(filter: EnGSF, like: Tensor) -> Spec:
    spec: Spec = {"resampling": filter.resampling, "kernel_draws": filter.kernel_draws}
    if filter.bandwidth is not None:
        return spec | {"bandwidth": per_run(filter.bandwidth, like)}
    by_rule = filter._by_rule(*like.shape[-2:])
    if filter.rule == "adaptive":
        return spec | {"bandwidth": None, "narrowest": by_rule}
    return spec | {"bandwidth": shared(like.new_full((1,), by_rule))}


def _local_engsf(filter: LocalEnGSF, like: Tensor) -> Spec:
    return {
        "bandwidth": per_run(filter.bandwidth, like),
        "narrowest": filter._narrowest(like.shape[-2]),
        "perturbs": filter.perturbs,
    }


def _iterated_engsf(filter: IteratedEnGSF, like: Tensor) -> Spec:
    shares, lags = zip(*plan_parts(filter.forecasts, filter.window), strict=True)
    parts = {"shares": shared(like.new_tensor(shares)), "lags": shared(torch.tensor(lags))}
    return _local_engsf(filter, like) | parts | {"window": filter.window}


def _attributes(*names: str) -> Callable[[Filter, Tensor], Spec]:
    return lambda filter, _: {name: getattr(filter, name) for name in names}


_SETTINGS: dict[type[Filter], Callable[[Any, Tensor], Spec]] = {
    EnGSF: _engsf,
    EnKF: _attributes(),
    ETKF: _attributes("rotate"),
    LETKF: _attributes("rotate"),
    SIR: _attributes("jitter", "threshold", "resampling"),
    LocalEnGSF: _local_engsf,
    IteratedEnGSF: _iterated_engsf,
}
