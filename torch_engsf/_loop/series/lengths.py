"""Series of different lengths in one batch: a run stands still after its own last time."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._loop.history import Recorder
from torch_engsf._loop.scan import Record, join
from torch_engsf._loop.series.segment import Options, Segment, by_run, run_cycles, where_moving
from torch_engsf._maths.ensemble import effective_size
from torch_engsf._maths.linalg import safe_sqrt
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import TensorLike, as_finite_tensor

# What a run that stands still reports. Of everything else it repeats its last value.
_ZERO = ("log_likelihood", "rank_histogram", "failed_members")
_UNKNOWN = ("rmse", "forecast_rmse", "crps", "innovation", "innovation_std")


def read_lengths(lengths: TensorLike, count: int) -> Tensor:
    """Whole numbers from 0 to `count`, `(batch or 1,)` on the CPU."""
    values: Tensor = torch.atleast_1d(as_finite_tensor(lengths, "lengths").detach().cpu())
    is_count = (values == values.round()) & (values >= 0) & (values <= count)
    if values.ndim != 1 or len(values) == 0 or not is_count.all():
        raise InputError(
            f"lengths is {lengths!r}; give for each run how many of the {count} times it has, as "
            f"whole numbers from 0 to {count}."
        )
    return values.long()


def lengths_from(state: State, lengths: Tensor | None, y: Tensor) -> Tensor | None:
    """`lengths` `(batch,)` for `y` `(batch, T, n)`, with 0 for the runs that stopped earlier."""
    lengths = None if lengths is None else lengths.expand(len(y))
    if state.stopped is None or state.stopped.is_meta:
        return lengths
    stopped = state.stopped.cpu()
    goes_on = ~y.isnan().flatten(1).all(1).cpu() if lengths is None else lengths > 0
    if (stopped & goes_on).any():
        raise InputError(
            f"The runs {(stopped & goes_on).nonzero().flatten().tolist()} ended before time "
            f"{state.time:.15g}, and cannot go on from there. Give them lengths of 0. For a pause "
            "in a series, use NaN in y and not lengths=."
        )
    return torch.where(stopped, 0, y.shape[1]) if lengths is None else lengths


def without_padding(segment: Segment, lengths: Tensor) -> Segment:
    """`segment` with nothing observed, and a truth of 0, after each run's last time."""
    within = (torch.arange(len(segment.times)) < lengths.unsqueeze(1)).to(segment.y.device)
    within = within.unsqueeze(-1)
    truth = None if segment.truth is None else torch.where(within, segment.truth, 0.0)
    return segment._replace(y=torch.where(within, segment.y, torch.nan), truth=truth)


def run_to_lengths(
    model: StateSpaceModel,
    filter: Filter,
    state: State,
    segment: Segment,
    options: Options,
    lengths: Tensor,
) -> tuple[State, Record]:
    """`run_cycles`, in stretches between the cycles at which some runs end."""
    count, device = len(segment.times), state.ensemble.device
    latest, records = _standing_report(filter, state, options), []
    for first, stop in itertools.pairwise(sorted({0, *lengths.tolist(), count})):
        moving = (lengths > first).to(device)
        part = segment.part(slice(first, stop), None if lengths.min() > first else moving)
        after, record = run_cycles(model, filter, state, part, options)
        state = where_moving(moving, after, state)
        latest["ess"] = effective_size(state.log_weights.exp()).unsqueeze(1)
        record = {name: by_run(moving, v, _still(name, latest, v)) for name, v in record.items()}
        latest = {name: values[:, -1:] for name, values in record.items()}
        records.append(record)
    return replace(state, stopped=(lengths < count).to(device)), join(records, Recorder.summed)


def _still(name: str, latest: Record, values: Tensor) -> Tensor | float:
    if name in _ZERO:
        return 0
    if name in _UNKNOWN:
        return torch.nan
    return latest.get("mean" if name == "path" else name.removeprefix("forecast_"), values)


def _standing_report(filter: Filter, state: State, options: Options) -> Record:
    """What runs report that take no part in this call."""
    std = state.std.unsqueeze(1)
    report = {
        "mean": state.mean.unsqueeze(1),
        "std": std,
        "spread": safe_sqrt(std.square().mean(-1)),
        "inflation": state.inflation.unsqueeze(1),
    }
    if options.lag:
        oldest = replace(state, ensemble=state.past[..., -std.shape[-1] :])
        report |= {"lagged_mean": oldest.mean.unsqueeze(1), "lagged_std": oldest.std.unsqueeze(1)}
    recorder = Recorder(filter, state, options.keep, None, options.lag)
    return recorder.condense(recorder.report(state, report), range(1))
