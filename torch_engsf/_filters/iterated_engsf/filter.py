"""The parts of the likelihood, and the forecasts between them."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torch_engsf._filters.base import Evidence, Forecast
from torch_engsf._filters.evidence.confront import confront
from torch_engsf._filters.inflation import adapt_inflation
from torch_engsf._filters.iterated_engsf.parts import plan_parts
from torch_engsf._filters.iterated_engsf.widening import widening
from torch_engsf._filters.iterated_engsf.window import Window
from torch_engsf._filters.local_engsf import LocalEnGSF
from torch_engsf._filters.settings import Inflation
from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import members_adjacent, randomly_rotated
from torch_engsf._maths.linalg import full_precision
from torch_engsf._maths.random import split
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval
from torch_engsf._models.values import TensorLike, whole_number


class IteratedEnGSF(LocalEnGSF):
    """Applies the likelihood in parts to an earlier ensemble, and forecasts again after each.

    Each part is an update of `LocalEnGSF` in its square root form.

    Args:
        radius: the half-width of the Gaspari-Cohn taper; None for a global filter. It must cover
            how far information travels in the window, so about twice `LocalEnGSF`'s suits one
            cycle, and three times suits two.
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
        radius: float | None = None,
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

    def forecast(
        self, state: State, interval: Interval, evidence: Evidence | None, track: bool
    ) -> Forecast:
        if evidence is None or len(interval) == 0 or self.forecasts == 1:
            return super().forecast(state, interval, evidence, track)
        window = Window.of(state, interval, self.window)
        first, means = window.advance(0, state.ensemble, state.log_weights.exp() if track else None)
        take_parts = self._within_a_cycle if self.window == 1 else self._across_cycles
        return take_parts(state, window, first, evidence)._replace(means=means, first=first)

    def _within_a_cycle(
        self, state: State, window: Window, ensemble: Tensor, evidence: Evidence
    ) -> Forecast:
        *parts, last = plan_parts(self.forecasts, 1)
        for share, _ in parts:
            window, ensemble = self._revised(state, window, ensemble, evidence, share).replayed(1)
        return Forecast(ensemble, window.past, share=last.share, failed=window.failed)

    def _across_cycles(
        self, state: State, before: Window, first: Tensor, evidence: Evidence
    ) -> Forecast:
        *parts, last = plan_parts(self.forecasts, self.window)
        window, ensemble = before.replayed(len(before)) if len(before) > 1 else (before, first)
        widen, inflate, observed = evidence.compiler(_inflations)(
            self, before.intervals[0].model, state, first, ensemble, evidence
        )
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
        return Forecast(
            torch.where(observed, ensemble, first),
            torch.where(observed, window.smoothed(), state.past),
            share=last.share,
            held=members_adjacent(
                torch.where(observed, held.inflated(inflate).held(), before.shortened(kept).held())
            ),
            held_times=held.times[::-1],
            failed=held.failed,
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
        model, (copies, placeless) = window.intervals[0].model, window.causes(lag)
        power = copies.new_full((), share)
        causes, failed = evidence.compiler(_revise)(
            self, model, state, copies, placeless, forecast, evidence, power, rotation
        )
        return replace(window.with_causes(causes, lag), failed=window.failed.maximum(failed))

    def _narrowest(self, members: int) -> float:
        # A part of the likelihood is weaker than the whole, and leaves less for kernels to resolve.
        return math.sqrt(super()._narrowest(members))


def _revise(
    filter: IteratedEnGSF,
    model: StateSpaceModel,
    state: State,
    copies: Tensor,
    placeless: Tensor,
    forecast: Tensor,
    evidence: Evidence,
    share: Tensor,
    rotation: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Both of `Window.causes` after one part, side by side, and how many members had failed."""
    causes, edge = torch.cat([copies.mT, placeless.mT], dim=-2).mT, copies.shape[-1]
    seen = confront(model, filter, state, evidence, forecast, causes)
    with full_precision(causes.device):
        prior = seen.prior(seen.carried, state, evidence, share)
        pieces = [prior]
        if evidence.localisation is not None and placeless.shape[-1] > 0:
            everywhere = evidence._replace(localisation=None)
            pieces = [
                replace(prior, anomalies=prior.anomalies[..., :edge]),
                replace(prior, anomalies=prior.anomalies[..., edge:], evidence=everywhere),
            ]
        bandwidth = filter._bandwidth(prior)
        moved = torch.cat([filter._moved(piece, bandwidth).mT for piece in pieces], dim=-2).mT
        if rotation is not None:  # or each replay would push the outliers further out
            moved = randomly_rotated(moved, rotation)
    observed = seen.misfit.observed.any(-1, keepdim=True)
    return members_adjacent(torch.where(observed, prior.mean + moved, seen.carried)), seen.failed


def _inflations(
    filter: IteratedEnGSF,
    model: StateSpaceModel,
    state: State,
    first: Tensor,
    replayed: Tensor,
    evidence: Evidence,
) -> tuple[Tensor, Tensor, Tensor]:
    """The window's factors after the first part and after the last, and which runs observe."""
    seen = confront(model, filter, state, evidence, first, first[..., :0])
    observed = seen.misfit.observed
    if filter.inflation is not None:
        inflate = filter.inflation.per_run(evidence.time, first)
        widen = torch.ones_like(inflate)
    else:
        again = confront(model, filter, state, evidence, replayed, first[..., :0])
        with full_precision(first.device):
            prior = seen.prior(seen.ensemble, state, evidence)
            widen = widening(prior, again.prior(again.ensemble, state, evidence), observed)
        inflate = adapt_inflation(state.inflation, prior, filter.most_inflation)[1].view(-1, 1, 1)
    if evidence.localisation is not None:
        inflate = torch.where(evidence.localisation.informed(observed), inflate, 1.0)
    return widen, inflate, observed.any(-1, keepdim=True)
