"""Which of a cycle's reports are kept, and how they score against a truth."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._loop.memory import bytes_per_run, require_memory
from torch_engsf._loop.result import KEEPABLE
from torch_engsf._loop.scan import Digest, Record
from torch_engsf._maths.ensemble import moments
from torch_engsf._maths.linalg import safe_sqrt
from torch_engsf._maths.scores import (
    QUANTILE_LEVELS,
    EmpiricalMarginals,
    GaussianMarginals,
    root_mean_square,
)

_SCORED_AT_ONCE = 2**18  # numbers: small ensembles wait for more, as each call has a fixed cost
_LONGEST_WAIT = 32  # cycles


def read_keep(keep: Collection[str]) -> frozenset[str]:
    """The names of the large series to keep."""
    if not isinstance(keep, Collection):
        raise InputError(f"keep is {keep!r}; give names such as ('mean', 'std'), or ().")
    names = frozenset([keep] if isinstance(keep, str) else keep)
    if unknown := names - KEEPABLE.keys():
        raise InputError(f"keep names {sorted(unknown)}; choose from {', '.join(KEEPABLE)}.")
    return names


class Recorder(Digest):
    """Turns the reports of a run's cycles into its `Result.history`.

    Args:
        filter: the run's filter.
        state: its first state.
        keep: the names of the large series to keep.
        truth: `(batch, T, m)`, or None.
        lag: the smoother's lag.
    """

    summed = ("rank_histogram",)

    def __init__(
        self, filter: Filter, state: State, keep: Collection[str], truth: Tensor | None, lag: int
    ) -> None:
        self.keep = set(keep)
        self._filter, self._truth, self._lag = filter, truth, lag
        self._needs_members = truth is not None or bool(
            self.keep & {"quantiles", "ensemble", "past", "log_weights"}
        )
        waiting = _SCORED_AT_ONCE // state.ensemble.numel() if self._needs_members else math.inf
        self.every = max(1, int(min(waiting, _LONGEST_WAIT)))

    def check(self, state: State, observations: torch.Size) -> None:
        """Refuse a history that cannot be kept for `observations` of shape `(T, n)`."""
        batch, members, dim = state.ensemble.shape
        if self._truth is not None and (
            self._truth.shape[-1] != dim or (not self._truth.is_meta and self._truth.isnan().any())
        ):
            raise InputError(f"truth must have {dim} variables, like the state, and no NaN.")
        cycles, size = observations
        axes = {
            "member": members,
            "variable": dim,
            "observation": size,
            "level": len(QUANTILE_LEVELS),
        }
        kept = sum(math.prod(axes[axis] for axis in KEEPABLE[name][1:]) for name in self.keep)
        dtype, width = state.ensemble.dtype, max(dim * (self._lag + 1), size)
        history = 2 * cycles * (kept + size + 8) * dtype.itemsize  # twice while it is joined
        require_memory(
            batch
            * (history + bytes_per_run(self._filter, members, width, dtype, state.ensemble.device)),
            state.ensemble,
            f"{batch:,} runs with the history of {cycles:,} cycles",
            "Name less in keep=, use a shorter lag, or run fewer cycles or runs at a time.",
        )

    def report(self, state: State, report: Record) -> Record:
        """A cycle's `report`, with the members of its `state` if they are needed."""
        if not self._needs_members:
            return report
        members = {"ensemble": state.ensemble.mT, "log_weights": state.log_weights}
        if self._lag and "past" in self.keep:
            members["past"] = state.past[..., : state.ensemble.shape[-1]]
        return report | {name: values.unsqueeze(1) for name, values in members.items()}

    def condense(self, record: Record, cycles: range) -> Record:
        if self._needs_members:
            record["ensemble"] = record["ensemble"].mT  # it was joined as it lies in memory
        if "quantiles" in self.keep:
            record["quantiles"] = self.marginals(record).quantiles()
        if self._truth is not None:
            record |= self._scores(record, self._truth[:, cycles.start : cycles.stop])
        return {name: v for name, v in record.items() if name in self.keep or name not in KEEPABLE}

    def history(self, record: Record, last: State, lengths: Tensor | None = None) -> Record:
        """The joined `record` in its final form, for runs of `lengths` `(batch,)`."""
        if "rank_histogram" in record:
            record["rank_histogram"] = record["rank_histogram"].squeeze(1)
        if self._lag:
            mean, std = smoothed_tail(last)
            for name, tail in (("mean", mean), ("std", std)):
                record[f"smoothed_{name}"] = unlagged(record[f"lagged_{name}"], tail, lengths)
        return record

    def marginals(self, record: Record) -> EmpiricalMarginals | GaussianMarginals:
        """Each variable's distribution in each cycle of `record`."""
        if self._filter.is_exact:
            return GaussianMarginals(record["mean"], record["std"])
        weights = record["log_weights"].exp() if self._filter.leaves_weights else None
        return EmpiricalMarginals(record["ensemble"], weights)

    def _scores(self, record: Record, truth: Tensor) -> Record:
        crps, below = self.marginals(record).score(truth.detach())
        batch, _, members = record["log_weights"].shape
        ranks = (below.flatten(1) * (members + 1)).nan_to_num_().long().clamp_(0, members)
        counted = crps.flatten(1).isfinite().long()  # a run that has failed has no rank
        counts = ranks.new_zeros(batch, members + 1).scatter_add_(1, ranks, counted)
        return {
            "rmse": root_mean_square(record["mean"] - truth),
            "forecast_rmse": root_mean_square(record["forecast_mean"] - truth),
            "crps": crps.mean(-1),
            "rank_histogram": counts.unsqueeze(1),
        }


def unlagged(lagged: Tensor, tail: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Each time's estimate `(batch, T, m)`, from those given `lag` cycles later and a `tail`."""
    count, lag = lagged.shape[1], tail.shape[1]
    series = torch.cat([lagged, tail], dim=1)
    if lengths is None:
        return series[:, lag:]
    due = torch.arange(lag, count + lag)
    overdue = due - lengths.cpu().unsqueeze(1)
    index = torch.where(overdue < 0, due, count + overdue.clamp_max(lag - 1)).to(series.device)
    return series.take_along_dim(index.unsqueeze(-1), dim=1)


def smoothed_tail(state: State) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation `(batch, lag, m)` of the last `lag` times, oldest first."""
    dim = state.ensemble.shape[-1]
    recent = torch.cat([state.ensemble, state.past[..., :-dim]], dim=-1)
    mean, variance = moments(recent, state.log_weights.exp())
    mean, std = (x.reshape(len(x), -1, dim).flip(1) for x in (mean, safe_sqrt(variance)))
    return mean, std
