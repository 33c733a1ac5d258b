"""What an update is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_engsf._compile import EAGER, Compiler
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.localisation import Localisation, LocalUpdate
from torch_engsf._maths.radii.by_radius import ByRadius
from torch_engsf._maths.radii.ladder import Search
from torch_engsf._maths.random import normal


class Keys(NamedTuple):
    """One cycle's random keys, each `(batch,)`."""

    noise: Tensor
    resampling: Tensor
    mixing: Tensor
    passes: Tensor


class Evidence(NamedTuple):
    """One cycle's observation `y` `(batch, n)`, with what is needed to use it.

    Attributes:
        noise: the standard normals `(batch, N, n)` of `keys.noise`, if they are drawn.
        outlier_std: `Misfit.outlier_std`, once a first forecast has judged the readings.
        has_gaps: false if some of `y` is known to be there for every run.
        careful: whether the cycle is being run again after a bad status, and so may look at its
            numbers. Pass it on to each `Gain`.
        search: how `State.radius` may move, in a cycle that tries others.
    """

    y: Tensor
    time: Tensor
    keys: Keys
    localisation: Localisation | ByRadius | None
    compiler: Compiler = EAGER
    noise: Tensor | None = None
    outlier_std: Tensor | None = None
    has_gaps: bool = True
    careful: bool = True
    search: Search | None = None


class Density(NamedTuple):
    """The true density of an observation whose noise is not Gaussian.

    Attributes:
        logs: its logarithm for each member and component, `(batch, N, n)`; 0 where `y` is missing.
        variances: each member's noise variance, `(batch, N, n)`.
        log_constant: `(batch,)`, to subtract from a log-likelihood that a `Posterior` reports.
        at: gives `logs` for other states `(batch, N, m)`.
    """

    logs: Tensor
    variances: Tensor
    log_constant: Tensor
    at: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Prior:
    """A forecast in the form that updates work on: centred, with observation noise `I`.

    A missing observation is a column of zeros, which no update can learn from.

    Attributes:
        mean: `(batch, 1, M)`. `M` is a multiple of `dim`: a smoother's past follows the state.
        anomalies: the members minus `mean`, `(batch, N, M)`.
        predicted: `R^(-1/2) (h(x) - h̄)`, `(batch, N, n)`.
        innovation: `R^(-1/2) (y - h̄)`, `(batch, 1, n)`.
        log_weights: `(batch, N)`.
        dim: the state's size `m`.
        evidence: the cycle's time, keys and localisation.
        density: under a `Likelihood`, for a filter that sets `uses_density`; otherwise None.
    """

    mean: Tensor
    anomalies: Tensor
    predicted: Tensor
    innovation: Tensor
    log_weights: Tensor
    dim: int
    evidence: Evidence
    density: Density | None = None

    def observation_noise(self) -> Tensor:
        """Standard normals `(batch, N, n)`, one for each member and observation."""
        z, evidence = self.predicted, self.evidence
        if evidence.noise is not None:
            return evidence.noise
        return normal(evidence.keys.noise, z.shape[-2], z.shape[-1], z.dtype)

    def map_domains(self, update: LocalUpdate, *shared: Tensor, **per_run: Tensor) -> Tensor:
        """`Localisation.map` on this prior; without a radius there is one domain."""
        arguments = (self.anomalies, self.predicted, self.innovation, *shared)
        if self.evidence.localisation is None:
            return update(*(x.unsqueeze(1) for x in arguments), **per_run).squeeze(1)
        return self.evidence.localisation.map(update, *arguments, **per_run)


class Posterior(NamedTuple):
    """What an update returns. States are offsets from the prior's mean.

    Attributes:
        members: `(batch, N, M)`.
        log_likelihood: of the whitened innovation, without its power of 2π, `(batch,)`.
            None leaves it to the Gaussian approximation.
        log_weights: `(batch, N)`. None keeps the prior's.
        moments: a mean and variance `(batch, 1, M)` better than the members' own, if any.
        ess: the effective sample size before resampling, `(batch,)`. None means N.
        bandwidth: `(batch,)`, to report.
        freedom: the update's `Gain.degrees_of_freedom`, `(batch, 1, 1)`. If given, the inflation
            only gives back to each variable what the update took from it.
    """

    members: Tensor
    log_likelihood: Tensor | None = None
    log_weights: Tensor | None = None
    moments: tuple[Tensor, Tensor] | None = None
    ess: Tensor | None = None
    bandwidth: Tensor | None = None
    freedom: Tensor | None = None


def sample_gain(anomalies: Tensor, predicted: Tensor, careful: bool = True) -> Gain:
    """The gain of equally weighted, centred members `(..., N, m)` and `(..., N, n)`."""
    return Gain(anomalies, predicted, 1 / (anomalies.shape[-2] - 1), careful)
