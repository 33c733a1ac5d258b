"""The ETKF (Bishop et al. 2001) and its local form (Hunt et al. 2007)."""

from functools import partial

from torch import Tensor

from torch_engsf._filters.base import Filter
from torch_engsf._filters.prior import Posterior, Prior, sample_gain
from torch_engsf._filters.settings import AnyRadius, Inflation, is_auto, switch
from torch_engsf._maths.ensemble import randomly_rotated


class SquareRootFilter(Filter):
    """A filter that moves its anomalies deterministically, and may rotate them at random."""

    def __init__(
        self, inflation: Inflation, rotate: bool, radius: AnyRadius, block: float | None
    ) -> None:
        super().__init__(inflation, radius, block)
        self.rotate = switch(rotate, "rotate")

    def update(self, prior: Prior) -> Posterior:
        members = prior.map_domains(partial(transform, careful=prior.evidence.careful))
        return Posterior(self._rotated(members, prior))

    def square_arrays(self, members: int) -> int:
        return 3 * members**2 if self.rotate else 0

    def _rotated(self, members: Tensor, prior: Prior) -> Tensor:
        return randomly_rotated(members, prior.evidence.keys.mixing) if self.rotate else members


class ETKF(SquareRootFilter):
    """Transforms the anomalies by the symmetric square root of the posterior covariance.

    Args:
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`.
        rotate: mix the members by a random rotation, which keeps outliers from forming.
    """

    def __init__(self, *, inflation: Inflation = 1.0, rotate: bool = False) -> None:
        super().__init__(inflation, rotate, radius=None, block=None)


class LETKF(SquareRootFilter):
    """An ETKF for each domain, on the observations nearby with their noise divided by the taper.

    Args:
        radius: the half-width of the Gaspari-Cohn taper, or `"auto"` for each run to find its own;
            None gives the global ETKF. A pair is `(horizontal, vertical)`.
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`. By default it is
            adaptive under `radius="auto"`, and otherwise 1.
        rotate: mix the members by a random rotation, the same in all domains. By default, only
            under `radius="auto"`.
        block: the width of the cells whose variables share one local analysis.
    """

    finds_radius = True

    def __init__(
        self,
        radius: AnyRadius = None,
        *,
        inflation: Inflation | None = None,
        rotate: bool | None = None,
        block: float | None = None,
    ) -> None:
        if inflation is None:
            inflation = "adaptive" if is_auto(radius) else 1.0
        super().__init__(inflation, is_auto(radius) if rotate is None else rotate, radius, block)


def transform(
    anomalies: Tensor, predicted: Tensor, innovation: Tensor, careful: bool = True
) -> Tensor:
    """The ETKF's posterior members `(..., N, m)`, as offsets from the prior's mean."""
    gain = sample_gain(anomalies, predicted, careful)
    return gain(innovation) + gain.symmetric_anomalies()
