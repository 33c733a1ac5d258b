"""Which neighbour lists serve each run and cycle of a localised filter."""

import warnings
from functools import lru_cache

from torch import Tensor

from torch_engsf._compile import EAGER, Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.adaptive.radius import radius_step
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.radii.by_radius import ByRadius
from torch_engsf._maths.radii.ladder import Ladder, Search
from torch_engsf._models.covariance import is_dense
from torch_engsf._models.positions import Positions
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import time_tensor


class Locality:
    """The localisation of `filter` on `model`, for ensembles like that of `state` and for `y`.

    Attributes:
        moves: whether the lists depend on the time.
        ladder: the radii to choose from, under `radius="auto"`; otherwise None.
        latest: the lists that were last asked for; None for a global filter.
    """

    def __init__(self, model: StateSpaceModel, filter: Filter, state: State, y: Tensor) -> None:
        like = state.ensemble  # of which only the shape is held
        self._model, self._filter, self._like = model, filter, like.new_empty(()).expand(like.shape)
        self.moves = filter.radius is not None and model.observation.moves
        if filter.radius is not None:
            time = time_tensor(state.time, like.device)
            require_independent_noise(model.observation.noise(time, like))
        self.ladder = ladder_of(model, filter, like)
        self.latest: Localisation | ByRadius | None = None
        self._radius: Tensor | None = None  # that `latest` is for
        if not self.varies and filter.radius is not None:
            self.latest = self.of_rung(0, state.time, y)

    @property
    def varies(self) -> bool:
        """Whether one cycle's lists may differ from the last one's."""
        return self.moves or self.ladder is not None

    def started(self, state: State, time: float) -> State:
        """`state` with all that a localised filter carries, for a first analysis at `time`."""
        like, missing = state.ensemble, {}
        if self._filter.radius is not None and state.surprise is None:
            missing["surprise"] = like.new_ones(len(like), like.shape[-1])
        if self.ladder is not None and state.radius is None:
            sites = self._model.observation.locate(self._model.placed(like), time)
            missing["radius"] = like.new_full((len(like),), self.ladder.first_radius(sites))
        return state._with(missing) if missing else state

    def at(self, time: float, y: Tensor, radius: Tensor | None) -> Localisation | ByRadius | None:
        """The lists for an analysis of `y` `(batch, n)` at `time`, given `State.radius`."""
        if self.ladder is None:
            self.latest = self.of_rung(0, time, y) if self.moves else self.latest
        elif self.moves or radius is not self._radius:
            rungs = self.rungs(radius)
            lists = {rung: self.of_rung(rung, time, y) for rung in set(rungs)}
            self.latest, self._radius = ByRadius.of(lists, rungs), radius
        return self.latest

    def rungs(self, radius: Tensor | None) -> list[int]:
        """Each run's rung, which waits for the device. A fixed radius is the only rung."""
        if self.ladder is None or radius is None:
            return [] if self._filter.radius is None else [0] * len(self._like)
        return self.ladder.rungs(radius)

    def of_rung(self, rung: int, time: float, y: Tensor) -> Localisation:
        """The lists of one rung, for an analysis of `y` `(..., n)` at `time`."""
        radius, block, ladder = self._filter.radius, self._filter.block, self.ladder
        if not self.varies and isinstance(self.latest, Localisation):
            return self.latest
        if ladder is not None:
            radius, block = float(ladder.radii[rung]), ladder.block(rung)
        assert radius is not None
        assert radius != "auto"
        return self._model.localisation(radius, block, self._like, time, y=y, ladder=ladder)

    def search(self, cycle: int) -> Search | None:
        """How a radius may move in that cycle. Two members have none to spare for a trial."""
        if self.ladder is None or self._like.shape[-2] < 3 or not (step := radius_step(cycle)):
            return None
        return self.ladder.search(step)

    def compiler(self, compiler: Compiler) -> Compiler:
        """`compiler`, or with a warning the eager one, where compiling an analysis cannot pay."""
        if not (compiler.enabled and self._filter.compiles):
            return EAGER
        if self.varies:
            cause = "the sensors move" if self.moves else "the radius adapts"
            reason = f"{cause}, and each new number of neighbours would be compiled anew"
        elif isinstance(self.latest, Localisation) and not self.latest.is_one_chunk(
            *self._like.shape[:2]
        ):
            reason = "the domains are too many to gather at once (fewer runs at a time would fit)"
        else:
            return compiler
        warnings.warn(
            f"The model's steps are compiled, but the analysis is not: {reason}.",
            RuntimeWarning,
            stacklevel=4,
        )
        return EAGER


def ladder_of(model: StateSpaceModel, filter: Filter, like: Tensor) -> Ladder | None:
    """The radii that `filter` chooses from, for ensembles `like`; None if it is given one."""
    return _ladder(model.placed(like), filter.block) if filter.radius == "auto" else None


@lru_cache(maxsize=2)  # so that a model's lists serve one call after another
def _ladder(positions: Positions, block: float | None) -> Ladder:
    return Ladder(positions.coordinates, positions.space, block)


def require_independent_noise(noise: Tensor) -> None:
    """Refuse an observation noise that localisation cannot use."""
    if is_dense(noise):
        raise InputError(
            "A radius needs independent observation errors, but R is a dense matrix: whitening "
            "would mix observations from different places. Give R as variances, or use "
            "radius=None."
        )
