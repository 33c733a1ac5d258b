"""An observation and its neighbour lists, described for the kernels."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._kernels.callbacks import describe_callback
from torch_engsf._kernels.library import Spec, shared
from torch_engsf._kernels.programs import Traced, Untraceable
from torch_engsf._kernels.values import constant, is_constant, is_traceable, rows_per_run
from torch_engsf._maths.localisation import Localisation
from torch_engsf._maths.neighbours import Neighbours
from torch_engsf._models.covariance import Covariance
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._models.observation import Observation
from torch_engsf._models.pure import is_pure
from torch_engsf._models.values import Schedule


def observation_obstacle(observation: Observation, filter: Filter) -> str | None:
    """Why the kernels cannot give `observation` to `filter`; None if they can."""
    if type(observation) not in (Observation, Likelihood):  # a subclass may override anything
        return f"they know no {type(observation).__name__}"
    if _needs_program(observation, filter) and not is_pure(observation.function):
        return "under EnGSF they need a Likelihood whose function is marked with te.pure"
    return None


class ObservationOnKernels:
    """Describes a job's observation: applied by C++ itself, traced, or called back.

    With `insist`, a marked function that cannot be traced raises `Untraceable`.
    """

    def __init__(self, observation: Observation, filter: Filter, insist: bool = False) -> None:
        self._observation = observation
        self._takes_y = isinstance(observation, Likelihood) and filter.uses_density
        self._predict: Callable[..., Tensor] = observation.predict
        if isinstance(observation, Likelihood) and self._takes_y:
            self._predict = observation.predict_with_density
        self._must_trace = _needs_program(observation, filter) or (
            insist and is_pure(observation.function)
        )
        source = _traceable_source(observation)
        self._traced = None if source is None else Traced(self._predict, source)

    def describe(self, times: Tensor, y: Tensor, like: Tensor) -> Spec:
        """For `y` `(batch or 1, T, n)` at `times` `(T,)`, and ensembles `like` `(batch, N, m)`."""
        observation, size = self._observation, y.shape[-1]
        return (
            dict.fromkeys(("call", "members", "noise", "result", "program", "indices", "matrix"))
            | describe_errors(observation, times, like, size)
            | self._describe_operator(times, y, like)
        )

    def width(self, time: Tensor, like: Tensor) -> int:
        """About how many numbers a description holds for each cycle, beyond the size of `y`."""
        if self._traced is None or self._takes_y:
            return 0
        return self._traced.width([like], [time[None]])

    def confirm(self) -> None:
        """After a stretch: raise if a marked function has changed under its program."""
        if self._traced is not None:
            self._traced.confirm()

    def _describe_operator(self, times: Tensor, y: Tensor, like: Tensor) -> Spec:
        if has_plain_operator(self._observation):
            return describe_operator(self._observation, times, like)
        moments = [times]
        if self._takes_y:
            moments.append((y[:1] if y.stride(0) == 0 else y).transpose(0, 1))
        if self._traced is not None:
            with suppress(*() if self._must_trace else (Untraceable,)):
                return {"program": self._traced.describe([like], moments)}
            self._traced = None
        return self._describe_callback(moments, like, y.shape[-1])

    def _describe_callback(self, moments: list[Tensor], like: Tensor, size: int) -> Spec:
        width = size * (1 + isinstance(self._observation, Likelihood) + self._takes_y)
        is_gaussian = np.zeros(1, np.int64)

        def predict(x: Tensor, cycle: int) -> Tensor:
            blocks = self._predict(x, *(values[cycle] for values in moments))
            is_gaussian[0] = lacks_density = self._takes_y and blocks.shape[-1] == 2 * size
            return torch.nn.functional.pad(blocks, (0, size)) if lacks_density else blocks

        return describe_callback(predict, like, width) | {"is_gaussian": is_gaussian}


def has_plain_operator(observation: Observation) -> bool:
    """Whether C++ can apply it without a program or a call back."""
    return (
        observation.function is None
        and (observation.matrix is None or is_constant(observation.matrix))
        and not _has_hooks(observation)
    )


def describe_operator(observation: Observation, times: Tensor, like: Tensor) -> Spec:
    """A plain operator at `times` `(T,)`, for ensembles `like` `(batch, N, m)`."""
    dim = like.shape[-1]
    if observation.matrix is not None:
        return {"matrix": shared(rows_per_run(constant(observation.matrix, like), dim))}
    if observation.moving_indices is not None:
        indices = torch.stack([observation.moving_indices(time) for time in times])
        return {"indices": shared(indices % dim)}
    if observation.indices is not None:
        return {"indices": shared(observation.indices.unsqueeze(0) % dim)}
    return {}


def describe_errors(observation: Observation, times: Tensor, like: Tensor, size: int) -> Spec:
    """The noise of `size` components at `times` `(T,)`, their periods, and their `outliers`."""
    period = observation.period_like(like)
    is_stated = not isinstance(observation, Likelihood)
    return {
        "size": size,
        "covariance": shared(_covariances(observation.noise, times, like, size))
        if is_stated
        else None,
        "is_gaussian": np.zeros(1, np.int64),
        "period": None if period is None else shared(period.reshape(-1)),
        "outliers": observation.outliers or 0,
    }


def describe_localisation(localisation: Localisation, with_sample: bool) -> Spec:
    """Its domains, and each observation with its predecessors as one more kind of domain."""
    each = torch.arange(len(localisation.predecessors.indices)).unsqueeze(-1)
    return {
        "groups": [_domains(*group) for group in localisation.groups],
        "radius": localisation.radius,
        "sample": _domains(*localisation.sample) if with_sample else None,
        "has_parameters": localisation.has_parameters,
        "predecessors": _domains(each, localisation.predecessors),
    }


def _needs_program(observation: Observation, filter: Filter) -> bool:
    """EnGSF asks for the density of new draws in the midst of one run's update."""
    return isinstance(observation, Likelihood) and isinstance(filter, EnGSF)


def _has_hooks(observation: Observation) -> bool:
    return bool(observation._forward_hooks or observation._forward_pre_hooks)


def _traceable_source(observation: Observation) -> object:
    """The marked function or the `Schedule` that the operator stands on; None if there is none."""
    if _has_hooks(observation) and not isinstance(observation, Likelihood):
        return None
    if observation.matrix is not None and is_traceable(observation.matrix):
        return observation.matrix.function
    return observation.function if is_pure(observation.function) else None


def _covariances(noise: Covariance, times: Tensor, like: Tensor, size: int) -> Tensor:
    """`(T or 1, batch or 1, 1 or n, n)`."""
    if type(noise.function) is Schedule:  # whose values all have one shape
        at_all: Tensor = torch.vmap(lambda time: rows_per_run(noise(time, like), size))(times)
        return at_all
    moments = times[:1] if is_constant(noise) else times
    values = [rows_per_run(noise(time, like), size) for time in moments]
    if len({value.shape[-2] for value in values}) > 1:  # variances at one time, a matrix at another
        values = [v if v.shape[-2] > 1 else v[:, 0].diag_embed() for v in values]
    return torch.stack(torch.broadcast_tensors(*values))


def _domains(variables: Tensor, near: Neighbours) -> Spec:
    arrays = {"variables": variables.long(), "indices": near.indices.long(), "taper": near.taper}
    return {name: shared(values) for name, values in arrays.items()}
