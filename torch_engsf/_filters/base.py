"""The base of all filters."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_engsf._filters.evidence.prediction import Prediction, predict
from torch_engsf._filters.prior import Evidence, Posterior, Prior
from torch_engsf._filters.settings import (
    AnyRadius,
    Inflation,
    Setting,
    is_auto,
    positive_setting,
    read_radius,
)
from torch_engsf._filters.state import State
from torch_engsf._maths.geometry import Radius
from torch_engsf._maths.linalg import full_precision
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval
from torch_engsf._models.values import positive_number


class Forecast(NamedTuple):
    """The members just before an analysis.

    Attributes:
        ensemble: `(batch, N, m)`.
        past: `(batch, N, lag·m)`.
        means: the mean after each model step, `(batch, steps, m)`, if it was asked for.
    """

    ensemble: Tensor
    past: Tensor
    means: Tensor | None = None


class Update(NamedTuple):
    """What a filter made of one cycle.

    Attributes:
        forecast: the members that had not seen `y`.
        first: their prediction, by which the cycle is judged.
        last: the prediction that was updated; the same, unless the filter iterates.
        posterior: the result.
        held: the next `State.held`.
    """

    forecast: Forecast
    first: Prediction
    last: Prediction
    posterior: Posterior
    held: Tensor | None = None


class Filter(nn.Module, ABC):
    """The base of all filters. Most need only `update`."""

    is_exact = False  # its members are a Gaussian's support points, not a sample
    uses_weights = False  # it can start from unequal weights
    uses_density = False  # it reads `Prior.density`
    leaves_weights = False  # it can end with unequal weights
    perturbs = (
        False  # it calls `Prior.observation_noise`, which is then drawn for many cycles at once
    )
    finds_radius = False  # it takes `radius="auto"`
    reach: float | None = None  # how much wider its radius is for iterating, if it does
    forecasts = 1  # per cycle
    held_cycles = 0  # earlier ones, which its state holds so that it can run them again
    most_inflation = 1.5  # that adaptation may choose
    compiles = True  # false where a loop over observations would be unrolled

    def __init__(
        self, inflation: Inflation = 1.0, radius: AnyRadius = None, block: float | None = None
    ) -> None:
        super().__init__()
        self.inflation = positive_setting(inflation, "inflation", rules=("adaptive",))
        self.radius: Radius | Literal["auto"] | None = (
            "auto" if self.finds_radius and is_auto(radius) else read_radius(radius)
        )
        self.block = None if block is None else positive_number(block, "block")

    @abstractmethod
    def update(self, prior: Prior) -> Posterior:
        """Condition `prior` on its innovation. Inflation and bounds are applied afterwards."""

    def check(self, model: StateSpaceModel) -> None:
        """Refuse a model that this filter cannot handle, and settings that are out of range."""
        for setting in self.children():
            if isinstance(setting, Setting):
                setting.check()

    def start(
        self, model: StateSpaceModel, key: Tensor, members: int, time: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The first ensemble, `(batch, N, m)`."""
        return model.clip(model.prior.sample(key, members, time, dtype))

    def cycle(self, state: State, interval: Interval, evidence: Evidence, track: bool) -> Update:
        """Forecast across `interval`, predict the observation, and update."""
        forecast, compiled = self.forecast(state, interval, evidence, track), evidence.compiler
        prediction = compiled(predict)(interval.model, self, state, evidence, *forecast[:2])
        with full_precision(state.ensemble.device):
            return Update(forecast, prediction, prediction, compiled(self.update)(prediction.prior))

    def forecast(
        self, state: State, interval: Interval, evidence: Evidence | None, track: bool
    ) -> Forecast:
        """Move `state` across `interval`; with `track`, keep the mean after each step."""
        ensemble, means = interval.advance(
            state.ensemble, state.log_weights.exp() if track else None
        )
        return Forecast(ensemble, state.past, means)

    def square_arrays(self, members: int) -> int:
        """How many numbers one run's update holds in N×N arrays."""
        return 0

    def attention_weights(self, members: int, width: int) -> int:
        """How many more it holds, for `width` variables, on a device without fused attention."""
        return 0
