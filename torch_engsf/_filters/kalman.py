"""The exact Kalman filter."""

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._filters.base import Evidence, Filter, Forecast, Posterior, Prior
from torch_engsf._filters.etkf import transform
from torch_engsf._filters.state import State
from torch_engsf._maths.ensemble import centred, exact_ensemble
from torch_engsf._maths.linalg import covariance_root, full_precision
from torch_engsf._models.dynamics import Linear
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.stepping import Interval


class Kalman(Filter):
    """Exact for `Linear` dynamics that are observed through indices or matrices.

    It is a square-root filter on `2m` points that have exactly the right mean and covariance, so
    `members` and `seed` make no difference, and `state.covariance` is the filter's.
    """

    is_exact = True
    compiles = False

    def __init__(self) -> None:
        super().__init__()

    def check(self, model: StateSpaceModel) -> None:
        observation = model.observation
        for obstacle, is_present in (
            (f"{type(model.dynamics).__name__} dynamics", not isinstance(model.dynamics, Linear)),
            ("a function as its observation operator", observation.function is not None),
            ("angles", observation.period is not None),
            ("bounds", model.is_bounded),
        ):
            if is_present:
                raise InputError(
                    f"The Kalman filter is exact only for linear models, and this one has "
                    f"{obstacle}. Use Linear dynamics with indices, a matrix or a Schedule of "
                    "matrices, or choose an ensemble filter."
                )

    def start(
        self, model: StateSpaceModel, key: Tensor, members: int, time: Tensor, dtype: torch.dtype
    ) -> Tensor:
        origin = key.new_zeros(len(key), 1, model.prior.dim, dtype=dtype)
        with full_precision(key.device):
            root = covariance_root(model.prior.cov.matrix(time, origin))
        return exact_ensemble(origin + model.prior.centre(time, origin), root)

    def forecast(
        self, state: State, interval: Interval, evidence: Evidence | None, track: bool
    ) -> Forecast:
        dynamics, dim = interval.model.dynamics, state.ensemble.shape[-1]
        points = torch.cat([state.ensemble, state.past], dim=-1)
        lagged = (0, state.past.shape[-1]) * 2
        means = [state.ensemble[:, :0]]
        with full_precision(points.device):
            for time in interval.times:
                moved = dynamics(points[..., :dim], time, interval.length)
                points = torch.cat([moved, points[..., dim:]], dim=-1)
                noise = torch.nn.functional.pad(dynamics.noise.matrix(time, moved), lagged)
                anomalies = centred(points)
                covariance = anomalies.mT @ anomalies / (points.shape[-2] - 1) + noise
                points = exact_ensemble(points.mean(-2, keepdim=True), covariance_root(covariance))
                means.append(moved.mean(-2, keepdim=True))
        return Forecast(
            points[..., :dim], points[..., dim:], torch.cat(means, 1) if track else None
        )

    def update(self, prior: Prior) -> Posterior:
        return Posterior(transform(prior.anomalies, prior.predicted, prior.innovation))

    def square_arrays(self, members: int) -> int:
        return 4 * members**2
