"""What `assimilate` and `analyse` report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.state import State

if TYPE_CHECKING:
    import xarray


class Analysis(NamedTuple):
    """What one `Assimilator.step` or `analyse` found.

    Attributes:
        mean: `(batch, m)`.
        std: `(batch, m)`.
        log_likelihood: of the observation, `(batch,)`.
        ess: the effective sample size before resampling, `(batch,)`.
    """

    mean: Tensor
    std: Tensor
    log_likelihood: Tensor
    ess: Tensor


@dataclass(frozen=True, eq=False)
class Result:
    """A batch of filtered series. A run that blew up is NaN from the cycle `failed_at` on.

    Attributes:
        times: `(T,)`, or `(batch, T)` if each run has its own; float64.
        state: the last state; pass it as `state=` to carry on.
        history: series by name. Always there, each `(batch, T)`: `log_likelihood`, `ess`,
            `spread`, `forecast_spread`, `inflation`, the count `failed_members`, a Gaussian
            sum filter's `bandwidth`, and under `radius="auto"` the `radius`. With `truth=`: `rmse`,
            `forecast_rmse` and `crps`, and the counts `rank_histogram` `(batch, N + 1)`. With
            `lag=`: `smoothed_mean` and `smoothed_std`, `(batch, T, m)`. And whatever `keep=` named.
    """

    times: Tensor
    state: State = field(repr=False)
    history: Mapping[str, Tensor] = field(repr=False)

    @property
    def mean(self) -> Tensor:
        """The estimate after each analysis, `(batch, T, m)`."""
        return self._kept("mean")

    @property
    def std(self) -> Tensor:
        """Its standard deviation, `(batch, T, m)`."""
        return self._kept("std")

    @property
    def log_likelihood(self) -> Tensor:
        """Of the observations of this call, given all earlier ones, `(batch,)`."""
        return self.history["log_likelihood"].sum(-1)

    @property
    def ess(self) -> Tensor:
        """The effective sample size before resampling, `(batch, T)`; N for equal weights."""
        return self.history["ess"]

    @property
    def failed_at(self) -> Tensor:
        """The cycle (from 0) in which each run blew up, or -1, `(batch,)`."""
        return self.state.failed_at

    def to_xarray(self) -> "xarray.Dataset":
        """The history as a labelled dataset. It needs the `files` extra."""
        from torch_engsf._loop.series.labelled import to_dataset

        return to_dataset(self.times, self.state, self.history)

    def _only(self) -> Analysis:
        return Analysis(*(self.history[name].squeeze(1) for name in Analysis._fields))

    def _kept(self, name: str) -> Tensor:
        if name not in self.history:
            raise InputError(f"{name!r} was not kept; name it in assimilate(..., keep=...).")
        return self.history[name]


torch.serialization.add_safe_globals([Analysis, Result, State])  # for a plain `torch.load`
