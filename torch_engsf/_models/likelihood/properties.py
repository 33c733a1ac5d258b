"""What filters need to know of a `torch.distributions` object over `(batch, N, n)`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

_WITHOUT_VARIANCE = (distributions.Cauchy, distributions.HalfCauchy, distributions.Pareto)
_SUREST = 1e4  # the largest logit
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
    for _, value, rule in _parameters(distribution):
        # A count of trials that is a state need not be whole.
        valid = valid & (value >= 0 if rule.is_discrete else rule.check(value))
    return valid


def mend_edges(distribution: Distribution) -> None:
    """Spare it 0 / 0 and 0 · ∞ where a rate or a chance is 0, as it is at a bound."""
    for name, value, rule in _parameters(distribution):
        if name == "logits":
            vars(distribution)[name] = value.clamp(-_SUREST, _SUREST)
        elif value.requires_grad and (lowest := getattr(rule, "lower_bound", None)) is not None:
            vars(distribution)[name] = torch.where(value == lowest, value.detach(), value)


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


def _parameters(distribution: Distribution) -> list[tuple[str, Tensor, Constraint]]:
    """Those that it was given; not the lazy ones, such as probs beside logits."""
    try:
        rules = distribution.arg_constraints
    except NotImplementedError:
        return []
    given = [(name, vars(distribution).get(name), rule) for name, rule in rules.items()]
    return [
        (name, value, rule)
        for name, value, rule in given
        if isinstance(value, Tensor) and not constraints.is_dependent(rule)
    ]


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
