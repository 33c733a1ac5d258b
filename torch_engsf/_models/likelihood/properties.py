"""What filters need to know of a `torch.distributions` object over `(batch, N, n)`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

_WITHOUT_VARIANCE = (distributions.Cauchy, distributions.HalfCauchy, distributions.Pareto)
_WITHIN_ONE_SD = (0.1587, 0.5, 0.8413)  # a normal's quantiles at -1, 0 and 1


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off torch's checks of parameters and values, as its compiler does by itself."""
    if torch.compiler.is_compiling():
        yield
        return
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def is_valid(distribution: Distribution, like: Tensor) -> Tensor:
    """Where the parameters are in range; it broadcasts to `(batch, N, n)`."""
    valid = torch.ones((), dtype=torch.bool, device=like.device)
    try:
        rules = distribution.arg_constraints
    except NotImplementedError:
        return valid
    for name, rule in rules.items():
        value = distribution.__dict__.get(name)  # not a lazy one, such as probs beside logits
        if not isinstance(value, Tensor) or constraints.is_dependent(rule):
            continue
        # A count of trials that is a state need not be whole.
        valid = valid & (value >= 0 if rule.is_discrete else rule.check(value))
    return valid


def moments(distribution: Distribution, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """A centre and a squared width, each `(batch, N, n)`: the mean and variance, if they exist.

    None for a distribution that tells nothing but its density.
    """
    shape = distribution.batch_shape
    for method in (_stated_moments, _quantile_moments):
        try:
            centre, variance = method(distribution, like)
        except NotImplementedError:
            continue
        return centre.expand(shape), variance.expand(shape)
    return None


def is_additive_normal(distribution: Distribution) -> bool:
    """Whether it is a `Normal` with a scale that was broadcast over the members."""
    return type(distribution) is distributions.Normal and distribution.scale.stride(1) == 0


def _stated_moments(distribution: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(distribution, distributions.StudentT):
        freedom = distribution.df
        freedom = torch.where(freedom > 2, freedom, 2.2)  # as wide as ten squared scales
        return distribution.loc, distribution.scale.square() * freedom / (freedom - 2)
    if isinstance(distribution, distributions.Categorical):
        chances = distribution.probs
        values = torch.arange(chances.shape[-1], dtype=like.dtype, device=like.device)
        mean = (chances * values).sum(-1)
        return mean, (chances * (values - mean.unsqueeze(-1)).square()).sum(-1)
    if isinstance(distribution, _WITHOUT_VARIANCE):
        raise NotImplementedError
    return distribution.mean, distribution.variance


def _quantile_moments(distribution: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    low, median, high = (distribution.icdf(like.new_full((), level)) for level in _WITHIN_ONE_SD)
    return median, (high - low).square() / 4
