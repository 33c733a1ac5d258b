"""All the checks of a finished call, in the order in which one fault explains another."""

import torch

from torch_engsf._errors import (
    CollapseWarning,
    FilterWarning,
    MissWarning,
    PrecisionWarning,
    UninformedWarning,
    warn,
)
from torch_engsf._filters.state import State
from torch_engsf._loop.backends.base import Job, Stretch
from torch_engsf._loop.health.alerts import warn_of_failures
from torch_engsf._loop.health.bounds import warn_of_bounds
from torch_engsf._loop.health.diagnoses import (
    lost_digits,
    lost_information,
    lost_spread,
    missed_observation,
    worn_past,
)
from torch_engsf._loop.health.gross_errors import GrossErrorWarning, gross_error
from torch_engsf._loop.health.impoverishment import lost_ancestors
from torch_engsf._loop.health.local import LostPatchWarning, lost_patch
from torch_engsf._loop.probes import is_trial_due, refuse_own_noise, warn_of_unstable_steps
from torch_engsf._loop.record import Record


def review(
    job: Job, first: State, last: State, cycles: Stretch, record: Record, has_analyses: bool
) -> None:
    """Warn if the `cycles` from `first` to `last` cannot be trusted."""
    model, filter, step = job.model, job.filter, cycles.steps.longest
    if is_trial_due(first, last):  # noise that depends on the state may have been 0 at first
        refuse_own_noise(model, filter, last._with({"time": last.time - step}), step)
    warn_of_failures(last, first, record["failed_members"])
    is_unstable = warn_of_unstable_steps(model, first, last, step)
    if not has_analyses or record["ess"].is_meta:
        return
    warn_of_bounds(model, first, last, step)
    times = torch.tensor(cycles.steps.ends[1:], dtype=torch.float64, device="cpu")
    misses = record["largest_miss"], record["missed_component"]
    cause = gross_error(model, filter, last, times, cycles.y, *misses)
    if not is_unstable and (fault := _first_fault(job, first, last, cycles, record)):
        warn(f"{cause} {fault[0]}" if cause else fault[0], fault[1])
    elif cause:
        warn(cause, GrossErrorWarning)


@torch.no_grad()
def _first_fault(
    job: Job, first: State, last: State, cycles: Stretch, record: Record
) -> tuple[str, type[FilterWarning]] | None:
    model, filter, ess = job.model, job.filter, record["ess"]
    if problem := lost_digits(model.observation, last, cycles.y, record["signal_to_noise"]):
        return problem, PrecisionWarning
    if problem := lost_information(model.observation, filter, last):
        return problem, UninformedWarning
    if problem := lost_spread(filter, last, ess):
        return problem, CollapseWarning
    if problem := missed_observation(filter, last, ess, record["log_likelihood"]):
        return problem, MissWarning
    if problem := lost_ancestors(model, filter, first, last, ess, cycles.steps.longest):
        return problem, CollapseWarning
    if problem := lost_patch(model, filter, last):
        return problem, LostPatchWarning
    if problem := worn_past(filter, last):
        return problem, FilterWarning
    return None
