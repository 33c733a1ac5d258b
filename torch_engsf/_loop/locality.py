"""Which neighbour lists serve each cycle of a localised filter."""

import warnings

from torch import Tensor

from torch_engsf._compile import EAGER, Compiler
from torch_engsf._errors import InputError
from torch_engsf._filters.base import Filter
from torch_engsf._filters.state import State
from torch_engsf._maths.localisation import Localisation
from torch_engsf._models.covariance import is_dense
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import time_tensor


class Locality:
    """The localisation of `filter` on `model`, for ensembles like that of `state`.

    Attributes:
        moves: whether the lists depend on the time.
    """

    def __init__(self, model: StateSpaceModel, filter: Filter, state: State) -> None:
        self._model, self._filter, self._like = model, filter, state.ensemble.detach()
        self.moves = filter.radius is not None and model.observation.moves
        if filter.radius is not None:
            time = time_tensor(state.time, self._like.device)
            require_independent_noise(model.observation.noise(time, self._like))
        self._fixed = None if self.moves else self._search(state.time)

    def at(self, time: float) -> Localisation | None:
        """The lists for an analysis at `time`; None for a global filter."""
        return self._search(time) if self.moves else self._fixed

    def compiler(self, compiler: Compiler) -> Compiler:
        """`compiler`, or with a warning the eager one, where compiling an analysis cannot pay."""
        if not (compiler.enabled and self._filter.compiles):
            return EAGER
        if self.moves:
            reason = "the sensors move, and each new number of neighbours would be compiled anew"
        elif self._fixed is not None and not self._fixed.is_one_chunk(*self._like.shape[:2]):
            reason = "the domains are too many to gather at once (fewer runs at a time would fit)"
        else:
            return compiler
        warnings.warn(
            f"The model's steps are compiled, but the analysis is not: {reason}.",
            RuntimeWarning,
            stacklevel=4,
        )
        return EAGER

    def _search(self, time: float) -> Localisation | None:
        if self._filter.radius is None:
            return None
        return self._model.localisation(self._filter.radius, self._filter.block, self._like, time)


def require_independent_noise(noise: Tensor) -> None:
    """Refuse an observation noise that localisation cannot use."""
    if is_dense(noise):
        raise InputError(
            "A radius needs independent observation errors, but R is a dense matrix: whitening "
            "would mix observations from different places. Give R as variances, or use "
            "radius=None."
        )
