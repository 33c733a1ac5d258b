"""The one table of series, and how their pieces are joined."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.state import State
from torch_engsf._maths.scores import QUANTILE_LEVELS

Record = dict[str, Tensor]  # each (batch, entries, ...); records join along the second axis

_PILE = 64  # small records that are joined at once, so that they do not pile up


class Series(NamedTuple):
    """One row of the table.

    Attributes:
        axes: after the batch's. A series without `time` or `step` is summed over the cycles.
        given: `always`; if `keep` names it; with a `truth`, a `lag`, a filter's `bandwidth`, its
            own `radius` or an observation's `outliers`; by a smoother at the `end`; only to the
            `checks` of health; or only as the `source` of others.
        padding: what a run reports after its own last time: a number, the last value of the series
            named, or by default its own last value.
        made_from: the series from which it is computed after the cycles, on any back end.
    """

    axes: tuple[str, ...]
    given: Literal[
        "always",
        "keep",
        "truth",
        "lag",
        "bandwidth",
        "radius",
        "outliers",
        "end",
        "checks",
        "source",
    ]
    padding: float | str | None = None
    made_from: tuple[str, ...] = ()


_NUMBER, _STATE, _OBSERVATION = ("time",), ("time", "variable"), ("time", "observation")
_MEMBERS = ("mean", "std", "ensemble", "log_weights")

_FORECAST = ("ensemble", "log_weights", "forecast_ensemble")

# The statistics of a predicted observation, and their axes after its components'.
PREDICTED = {"mean": (), "std": (), "quantiles": ("level",), "crps": (), "pit": ()}

SERIES = {
    "log_likelihood": Series(_NUMBER, "always", 0),
    "ess": Series(_NUMBER, "always"),
    "spread": Series(_NUMBER, "always"),
    "forecast_spread": Series(_NUMBER, "always", "spread"),
    "inflation": Series(_NUMBER, "always"),
    "failed_members": Series(_NUMBER, "always", 0),
    "bandwidth": Series(_NUMBER, "bandwidth"),
    "radius": Series(_NUMBER, "radius"),
    "outliers": Series(_NUMBER, "outliers", 0),
    "mean": Series(_STATE, "keep"),
    "std": Series(_STATE, "keep"),
    "forecast_mean": Series(_STATE, "keep", "mean"),
    "forecast_std": Series(_STATE, "keep", "std"),
    "quantiles": Series((*_STATE, "level"), "keep", made_from=_MEMBERS),
    "covariance": Series((*_STATE, "other_variable"), "keep", made_from=_MEMBERS),
    **{
        f"predicted_{name}": Series((*_OBSERVATION, *axes), "keep", torch.nan, _FORECAST)
        for name, axes in PREDICTED.items()
    },
    **{
        f"lead_{name}": Series(("time", "lead", "observation", *axes), "keep", torch.nan, _MEMBERS)
        for name, axes in PREDICTED.items()
    },
    "forecast_ensemble": Series(("time", "member", "variable"), "source"),
    "innovation": Series(_OBSERVATION, "keep", torch.nan),
    "innovation_std": Series(_OBSERVATION, "keep", torch.nan),
    "ensemble": Series(("time", "member", "variable"), "keep"),
    "past": Series(("time", "member", "variable"), "keep"),
    "log_weights": Series(("time", "member"), "keep"),
    "path": Series(("step", "variable"), "keep", "mean"),
    "rmse": Series(_NUMBER, "truth", torch.nan),
    "forecast_rmse": Series(_NUMBER, "truth", torch.nan),
    "crps": Series(_NUMBER, "truth", torch.nan),
    "rank_histogram": Series(("rank",), "truth", 0),
    "lagged_mean": Series(_STATE, "lag"),
    "lagged_std": Series(_STATE, "lag"),
    "smoothed_mean": Series(_STATE, "end"),
    "smoothed_std": Series(_STATE, "end"),
    "smoothed_ensemble": Series(("time", "member", "variable"), "end"),
    "signal_to_noise": Series(_NUMBER, "checks", 0),  # the largest trace of cov(z) in any gain
    "largest_miss": Series(_NUMBER, "checks", 0),  # of the innovations, in predicted sds
    "missed_component": Series(_NUMBER, "checks", 0),
}
KEEPABLE = {name: series.axes for name, series in SERIES.items() if series.given == "keep"}
KEEPABLE["smoothed_ensemble"] = SERIES["smoothed_ensemble"].axes


def read_keep(keep: Collection[str]) -> frozenset[str]:
    """The names of the large series to keep."""
    if not isinstance(keep, Collection):
        raise InputError(f"keep is {keep!r}; give names such as ('mean', 'std'), or ().")
    names = frozenset([keep] if isinstance(keep, str) else keep)
    if unknown := names - KEEPABLE.keys():
        raise InputError(f"keep names {sorted(unknown)}; choose from {', '.join(KEEPABLE)}.")
    return names


def with_leads(keep: frozenset[str], leads: int) -> frozenset[str]:
    """`keep`, and the series that `leads` bring."""
    if not leads and (orphans := [name for name in keep if name.startswith("lead_")]):
        raise InputError(f"keep names {min(orphans)}, which needs leads=; give a number of cycles.")
    return keep | {"lead_mean", "lead_std", "lead_quantiles"} if leads else keep


def wanted(keep: Collection[str], **conditions: bool) -> frozenset[str]:
    """`keep`, and the series that are `given` anyway or under the `conditions` that are true."""
    conditions |= {"always": True, "checks": True}
    names = {*keep, *(name for name, series in SERIES.items() if conditions.get(series.given))}
    return frozenset(names if conditions["lag"] else names - {"past"})


def recorded(names: Collection[str]) -> set[str]:
    """What a back end must record for the series `names`."""
    names = [name for name in names if SERIES[name].given != "end"]
    return {source for name in names for source in SERIES[name].made_from or [name]}


def shape_of(name: str, state: State, **sizes: int) -> tuple[int, ...]:
    """A series' shape, for the `sizes` of `time`, `step`, `lead` and `observation`."""
    batch, members, dim = state.ensemble.shape
    sizes |= {"member": members, "variable": dim, "rank": members + 1}
    sizes |= {"other_variable": dim, "level": len(QUANTILE_LEVELS)}
    return batch, *(sizes[axis] for axis in SERIES[name].axes)


def join(records: Sequence[Record]) -> Record:
    """Successive `records` as one."""
    if len(records) == 1:
        return records[0]
    return {name: _joined(name, [record[name] for record in records]) for name in records[0]}


def by_run(chosen: Tensor, values: Tensor | float, others: Tensor | float) -> Tensor:
    """`values` `(batch, ...)` for the `chosen` `(batch,)` runs, and `others` for the rest."""
    ndim = max(getattr(x, "ndim", 0) for x in (values, others))
    return torch.where(chosen.reshape(-1, *[1] * (ndim - 1)), values, others)


class Records:
    """Collects the records of successive cycles."""

    def __init__(self) -> None:
        self._piles: list[list[Record]] = [[]]

    def add(self, record: Record) -> None:
        """Append `record`."""
        if len(self._piles[-1]) == _PILE:
            self._piles[-1:] = [join(self._piles[-1])], []
        self._piles[-1].append(record)

    def joined(self) -> Record:
        """All as one."""
        return join([record for pile in self._piles for record in pile])


def _joined(name: str, parts: list[Tensor]) -> Tensor:
    if name in SERIES and SERIES[name].axes[0] not in ("time", "step"):
        return torch.stack(parts).sum(0)
    if parts[0].ndim == 4 and parts[0].stride(-2) == 1:  # members stay adjacent
        return torch.cat([part.mT for part in parts], dim=1).mT
    return torch.cat(parts, dim=1)
