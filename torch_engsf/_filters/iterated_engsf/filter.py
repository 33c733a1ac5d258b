"""The parts of the likelihood, and the forecasts between them."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torch_engsf._filters.adaptive.inflation import adapt_inflation, inflation_where_informed
from torch_engsf._filters.adaptive.surprise import Innovations
from torch_engsf._filters.base import Forecast, Update
from torch_engsf._filters.evidence.prediction import Prediction, predict
from torch_engsf._filters.iterated_engsf.parts import plan_parts
from torch_engsf._filters.iterated_engsf.widening import widening
from torch_engsf._filters.iterated_engsf.window import Window
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._filters.prior import Evidence
from torch_engsf._filters.settings import AnyRadius, Inflation
from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import members_adjacent, moments, randomly_rotated, variance_of
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.random import split
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval
from torch_engsf._models.values import TensorLike, whole_number


class IteratedEnGSF(LocalEnGSF):
    """Applies the likelihood in parts to an earlier ensemble, and forecasts again after each.

    Each part is an update of `LocalEnGSF` in its square root form.

    Args:
        radius: as for `LocalEnGSF`. It must cover how far information travels in the window, so
            about twice `LocalEnGSF`'s suits one cycle, and three times suits two.
        window: how many cycles back the update reaches. Those cycles are run again, so a model
            that carries on from a `State` must still hold for them.
        forecasts: the number of parts, each with its forecast: 4, or 7 if `window` is above 1.
        bandwidth: as for `LocalEnGSF`; 1 gives an iterated square root filter.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`, which also
            brings back a run that is losing track. A window above 1 needs that on chaotic models.
        block: the width of the cells whose variables share one local analysis.
    """

    window = 1  # for filters that were pickled without one

    def __init__(
        self,
        radius: AnyRadius = None,
        *,
        window: int = 1,
        forecasts: int | None = None,
        bandwidth: TensorLike | Literal["adaptive"] = "adaptive",
        inflation: Inflation = "adaptive",
        block: float | None = None,
    ) -> None:
        super().__init__(
            radius, bandwidth=bandwidth, inflation=inflation, block=block, square_root=True
        )
        self.window = whole_number(window, "window", least=1)
        if forecasts is None:
            forecasts = 4 if self.window == 1 else 7
        self.forecasts = whole_number(forecasts, "forecasts", least=1)

    @property
    def cycle_forecasts(self) -> int:
        """The cost of a cycle, in forecasts of the ensemble across one cycle."""
        replays = [part.lag for part in plan_parts(self.forecasts, self.window)[:-1]]
        return 1 + sum(replays) + (self.window if self.window > 1 and replays else 0)

    @property
    def held_cycles(self) -> int:  # type: ignore[override]
        return self.window - 1 if self.forecasts > 1 else 0

    @property
    def reach(self) -> float | None:  # type: ignore[override]
        return 1.35 * math.sqrt(self.window) if self.forecasts > 1 else None

    def cycle(self, state: State, interval: Interval, evidence: Evidence, track: bool) -> Update:
        """Forecast; revise the earlier ensemble by each part, and forecast again; then update."""
        if len(interval) == 0 or self.forecasts == 1:
            return super().cycle(state, interval, evidence, track)
        window = Window.of(state, interval).shortened(self.window)
        unseen, means = window.advance(
            0, state.ensemble, state.log_weights.exp() if track else None
        )
        predicted = partial(evidence.compiler(predict), interval.model, self, state)
        first = predicted(evidence, unseen, state.past[..., :0])
        evidence = first.prior.evidence  # outliers are judged once, so that the parts add up
        *parts, (share, _) = plan_parts(self.forecasts, self.window)
        if self.window > 1:
            window, ensemble, held = self._across_cycles(state, window, unseen, first)
        else:
            ensemble, held = unseen, None
            for part in parts:
                window = self._revised(state, window, ensemble, evidence, part.share)
                window, ensemble = window.replayed(1)
        last = predicted(evidence, ensemble, window.past, unseen.new_full((), share))
        if evidence.careful:
            last = last._replace(
                failed=window.failed.clamp_min(last.failed).clamp_min(first.failed)
            )
        with full_precision(unseen.device):
            posterior = evidence.compiler(self.update)(last.prior)
        return Update(Forecast(unseen, state.past, means), first, last, posterior, held)

    def _across_cycles(
        self, state: State, before: Window, unseen: Tensor, first: Prediction
    ) -> tuple[Window, Tensor, Tensor]:
        """The window and its forecast after all parts but the last, and the next `State.held`."""
        evidence, observed = first.prior.evidence, first.misfit.observed.any(-1, keepdim=True)
        *parts, last = plan_parts(self.forecasts, self.window)
        window, ensemble = before.replayed(len(before)) if len(before) > 1 else (before, unseen)
        model = before.intervals[0].model
        widen = evidence.compiler(_widening)(self, model, state, first, ensemble)
        keys, kept = split(evidence.keys.passes, len(parts)), self.window - 1
        for index, (share, reach) in enumerate(parts):
            window = window.shortened(max(reach, kept))
            lag = min(reach, len(window))
            window = self._revised(state, window, ensemble, evidence, share, lag, keys[index])
            window, ensemble = (window.inflated(widen) if index == 0 else window).replayed(lag)

        # What is held gets the analysis that the present is about to get, with the same rotation.
        window, mixing = window.shortened(kept), evidence.keys.mixing
        held = self._revised(
            state, window.without_past(), ensemble, evidence, last.share, 1, mixing
        )
        inflate = evidence.compiler(_inflation)(self, state, first, ensemble)
        past = torch.where(observed, window.smoothed(), state.past)
        return (
            replace(held, past=past),
            torch.where(observed, ensemble, unseen),
            members_adjacent(
                torch.where(observed, held.inflated(inflate).held(), before.shortened(kept).held())
            ),
        )

    def _revised(
        self,
        state: State,
        window: Window,
        forecast: Tensor,
        evidence: Evidence,
        share: float,
        lag: int = 1,
        rotation: Tensor | None = None,
    ) -> Window:
        """`window` from `lag` cycles back, updated by how its `forecast` misses `y`."""
        model, (copies, global_noise) = window.intervals[0].model, window.causes(lag)
        power = copies.new_full((), share)
        causes, failed = evidence.compiler(_revise)(
            self, model, state, copies, global_noise, forecast, evidence, power, rotation
        )
        return replace(window.with_causes(causes, lag), failed=window.failed.clamp_min(failed))


def _revise(
    filter: IteratedEnGSF,
    model: StateSpaceModel,
    state: State,
    copies: Tensor,
    global_noise: Tensor,
    forecast: Tensor,
    evidence: Evidence,
    share: Tensor,
    rotation: Tensor | None,
) -> tuple[Tensor, Tensor | int]:
    """Both of `Window.causes` after one part, side by side, and how many members had failed."""
    causes, edge = torch.cat([copies.mT, global_noise.mT], dim=-2).mT, copies.shape[-1]
    seen = predict(model, filter, state, evidence, forecast, causes, share, only_carried=True)
    prior = seen.prior
    with full_precision(causes.device):
        pieces = [prior]
        if evidence.localisation is not None and global_noise.shape[-1] > 0:
            everywhere = evidence._replace(localisation=None)
            pieces = [
                replace(prior, anomalies=prior.anomalies[..., :edge]),
                replace(prior, anomalies=prior.anomalies[..., edge:], evidence=everywhere),
            ]
        bandwidth = filter._bandwidth(prior)
        # A global filter's result must not depend on how its noise is coloured.
        move = partial(filter._moved, bandwidth=bandwidth, scales=evidence.localisation is not None)
        moved = torch.cat([move(piece).mT for piece in pieces], dim=-2).mT
        if rotation is not None:  # or each replay would push the outliers further out
            moved = randomly_rotated(moved, rotation)
    observed = seen.misfit.observed.any(-1, keepdim=True)
    return members_adjacent(torch.where(observed, prior.mean + moved, seen.members)), seen.failed


def _widening(
    filter: IteratedEnGSF, model: StateSpaceModel, state: State, first: Prediction, replayed: Tensor
) -> Tensor:
    """The window's factors after the first part."""
    if filter.inflation is not None:
        return replayed.new_ones(1, 1, 1)
    again = predict(model, filter, state, first.prior.evidence, replayed, replayed[..., :0])
    with full_precision(replayed.device):
        return widening(first.prior, again.prior, first.misfit.observed)


def _inflation(filter: IteratedEnGSF, state: State, first: Prediction, last: Tensor) -> Tensor:
    """The window's factors after the last part, given the `last` forecast."""
    prior, evidence, observed = first.prior, first.prior.evidence, first.misfit.observed
    if filter.inflation is not None:
        factor = filter.inflation.per_run(evidence.time, last)
    else:
        innovations = Innovations.of(prior, first.weights)
        inflation = adapt_inflation(
            state.inflation, innovations, filter.most_inflation, evidence.localisation is not None
        )[1].view(-1, 1, 1)
        variances = variance_of(prior.anomalies, first.weights), moments(last, first.weights)[1]
        # Without the misses, since `widening` has answered those.
        factor = inflation_where_informed(inflation, innovations.variance, *variances, None)
    if evidence.localisation is None:
        return factor
    return torch.where(evidence.localisation.inflatable(observed, last.shape[-2]), factor, 1.0)
