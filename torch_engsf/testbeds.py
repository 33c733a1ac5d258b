"""The priors and sensors that the shipped experiments name, for use from Python too."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_engsf._cache import Array, cached
from torch_engsf._errors import InputError
from torch_engsf._loop.simulate import simulate
from torch_engsf._maths.random import Stream, stream_key, uniform
from torch_engsf._models.dynamics import Dynamics
from torch_engsf._models.gaussian import Gaussian
from torch_engsf._models.kuramoto_sivashinsky import KuramotoSivashinsky
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._models.observation import Observation
from torch_engsf._models.quasi_geostrophic import QuasiGeostrophic
from torch_engsf._models.snapshots import TRUTH_EVERY, Snapshots
from torch_engsf._models.state_space import StateSpaceModel
from torch_engsf._models.values import positive_number, whole_number

__all__ = [
    "Arctan",
    "SatelliteTrack",
    "kuramoto_sivashinsky_start",
    "laplace_sensors",
    "ocean_snapshots",
]

_OCEAN_VERSION = 1  # raise it when the ocean's equations change, or old caches would be read


def kuramoto_sivashinsky_start(dim: int = 128, period: float = 32 * math.pi) -> Tensor:
    """The state `(dim,)` that `cos(a)(1 + sin(a))`, once around the ring, reaches at time 150."""
    dynamics = KuramotoSivashinsky(dim, period)
    angle = 2 * math.pi / dim * torch.arange(1, dim + 1, dtype=torch.float64)
    start = angle.cos() * (1 + angle.sin())
    return _free_run(dynamics, start, [150.0], "Give more points or a shorter period.")[0]


def ocean_snapshots(
    size: int = 129,
    *,
    friction: float = 2e-12,
    count: int = 400,
    spin_up: float = 3500.0,
    spacing: float = 50.0,
) -> Snapshots:
    """A prior for `QuasiGeostrophic`: states of one long run from rest.

    A quarter of them serve only as truths, and the rest only as members. The run is made once and
    kept in the user's cache folder, or in the one that `TORCH_ENGSF_CACHE` names.

    Args:
        size: the number of nodes along a side.
        friction: that of the long run.
        count: how many states to keep.
        spin_up: the time of the first.
        spacing: the time between them.
    """
    size, count = whole_number(size, "size", least=5), whole_number(count, "count", TRUTH_EVERY)
    friction = positive_number(friction, "friction")
    spin_up, spacing = positive_number(spin_up, "spin_up"), positive_number(spacing, "spacing")

    def compute() -> Array:
        dynamics = QuasiGeostrophic(size, friction=friction)
        rest = torch.zeros(dynamics.dim, dtype=torch.float32, device="cpu")
        times = [spin_up + spacing * k for k in range(count)]
        return _free_run(dynamics, rest, times, "Give a friction that suits the size.").numpy()

    recipe = {"size": size, "friction": friction, "spin_up": spin_up, "spacing": spacing}
    recipe |= {"count": count, "version": _OCEAN_VERSION}
    return Snapshots(torch.from_numpy(cached("ocean_snapshots", recipe, compute)))


class SatelliteTrack(nn.Module):
    """Indices that change with time: `sensors` of them, spread evenly over a grid `size` square.

    On the grid they form slanted lines. In each unit of time all move by one random shift, which
    is less than their spacing and the same for every seed.
    """

    unshifted: Tensor

    def __init__(self, size: int = 129, sensors: int = 300) -> None:
        super().__init__()
        nodes = whole_number(size, "size", least=1) ** 2
        self.shifts = nodes // whole_number(sensors, "sensors", least=1)
        if self.shifts == 0:
            raise InputError(f"There are {sensors} sensors for {nodes} nodes; give fewer.")
        unshifted = nodes * torch.arange(sensors) // sensors
        self.register_buffer("unshifted", unshifted, persistent=False)

    def forward(self, time: Tensor) -> Tensor:
        """The indices `(sensors,)` at the 0-d `time`."""
        key = stream_key(torch.as_tensor(time).round().long(), Stream.SAMPLE)
        shift = (self.shifts * uniform(key, 1, torch.float32)).long().clamp_max(self.shifts - 1)
        return self.unshifted.to(shift.device) + shift


class Arctan(nn.Module):
    """Observes the arctangent of every variable, which says little about large values."""

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """`(batch, N, m)` -> `(batch, N, m)`."""
        return x.atan()


def laplace_sensors(operator: Sequence[int], noise: float) -> Likelihood:
    """Observes the variables at the indices `operator`, with Laplace noise of variance `noise`."""
    return Likelihood(_Laplace(operator, noise), positions=list(operator))


class _Laplace(nn.Module):
    def __init__(self, indices: Sequence[int], variance: float) -> None:
        super().__init__()
        self.sensors = Observation(indices)
        self.scale = math.sqrt(positive_number(variance, "noise") / 2)

    def forward(self, x: Tensor, time: Tensor) -> torch.distributions.Laplace:
        centre = self.sensors(x, time)
        return torch.distributions.Laplace(centre, torch.full_like(centre, self.scale))


def _free_run(dynamics: Dynamics, start: Tensor, times: list[float], remedy: str) -> Tensor:
    """The states `(T, m)` that `start` `(m,)` reaches at `times`."""
    model = StateSpaceModel(dynamics, Observation([0]), Gaussian(start, 0.0))
    with torch.no_grad():
        states = simulate(model, times)[0][0]
    if not states.isfinite().all():
        raise InputError(f"{type(dynamics).__name__} blew up in its spin-up. {remedy}")
    return states
