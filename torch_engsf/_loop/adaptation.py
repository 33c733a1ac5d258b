"""What a filter learns about itself from one cycle, and the inflation that follows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.inflation import (
    adapt_inflation,
    inflation_by_variable,
    inflation_where_informed,
)
from torch_engsf._filters.adaptive.radius import adapt_radius
from torch_engsf._filters.adaptive.surprise import Innovations, Misses
from torch_engsf._filters.base import Filter, Update
from torch_engsf._filters.state import State
from torch_engsf._loop.record import Record


class Adaptation(NamedTuple):
    """One cycle's.

    Attributes:
        learnt: the tensors of the state that have changed.
        inflation: each run's, `(batch or 1, 1, 1)`.
        factor: each variable's, `(batch or 1, 1, m or 1)`.
    """

    learnt: Record
    inflation: Tensor
    factor: Tensor


def adapt(
    filter: Filter, state: State, update: Update, before: Tensor, after: Tensor
) -> Adaptation:
    """Given the variances `(batch, 1, m)` `before` any of `y` was seen, and `after`."""
    first, evidence, members = update.first, update.first.prior.evidence, state.ensemble.shape[-2]
    lists, observed, learnt, misses = evidence.localisation, first.misfit.observed, {}, None
    if filter.inflation is None or lists is not None:
        innovations = Innovations.of(first.prior, first.weights)
    if lists is not None and state.surprise is not None:
        misses = Misses.of(innovations.squares, observed, lists)
        learnt["surprise"] = misses.remembered(state.surprise)
        if evidence.search is not None and state.radius is not None:
            learnt["radius"] = adapt_radius(state.radius, state.surprise, first.prior, filter.reach)

    if filter.inflation is None:
        learnt["inflation"], now = adapt_inflation(
            state.inflation, innovations, filter.most_inflation, lists is not None
        )
        factor = inflation = now[:, None, None]
    else:
        factor = inflation = filter.inflation.per_run(evidence.time, before)
    if (freedom := update.posterior.freedom) is not None:
        factor = inflation_by_variable(inflation, before, after, freedom, members)
    elif filter.inflation is None:
        factor = inflation_where_informed(inflation, innovations.variance, before, after, misses)
    if lists is not None:
        factor = torch.where(lists.inflatable(observed, members), factor, 1.0)
    return Adaptation(learnt, inflation, factor)
