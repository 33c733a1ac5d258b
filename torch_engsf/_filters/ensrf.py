"""The serial ensemble square root filter (Whitaker and Hamill 2002)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_engsf._filters.etkf import SquareRootFilter
from torch_engsf._filters.prior import Posterior, Prior, sample_gain
from torch_engsf._filters.settings import Inflation, Radii
from torch_engsf._maths.ensemble import centred
from torch_engsf._maths.localisation import Localisation, SerialReach
from torch_engsf._maths.neighbours import Neighbours

_LISTED_PAIRS = 2**27  # of observations and variables, up to which all lists are kept


class EnSRF(SquareRootFilter):
    """Takes the observations one at a time, without perturbing them.

    Args:
        inflation: multiplies the anomalies after each analysis, or `"adaptive"`.
        rotate: mix the members by a random rotation, which keeps outliers from forming.
        radius: the half-width of the Gaspari-Cohn taper on the gain; None for a global filter.
            A pair is `(horizontal, vertical)`.
    """

    compiles = False

    def __init__(
        self, *, inflation: Inflation = 1.0, rotate: bool = False, radius: Radii = None
    ) -> None:
        super().__init__(inflation, rotate, radius, block=None)

    def update(self, prior: Prior) -> Posterior:
        # Predicted observations are updated along with the state, so `h` is called only once.
        joint = torch.cat([prior.anomalies, prior.predicted - prior.innovation], dim=-1)
        members, width = prior.anomalies.shape[-2:]
        careful = prior.evidence.careful
        if prior.evidence.localisation is None:
            for first in range(width, joint.shape[-1], members):
                joint = joint + _increment(joint, joint[..., first : first + members], careful)
        else:
            localisation, data = prior.evidence.localisation, (prior.predicted, prior.innovation)
            assert isinstance(localisation, Localisation)  # it takes no radius="auto"
            joint = _localised(joint, width, prior.dim, localisation, careful)
            joint = localisation.with_validated(joint[..., :width], prior.anomalies, *data)
        return Posterior(self._rotated(joint[..., :width], prior))


def _increment(values: Tensor, misses: Tensor, careful: bool) -> Tensor:
    """How `values` `(batch, N, c)` change for `k ≤ N` observations with `h(x) - y = misses`."""
    anomalies = centred(values)
    gain = sample_gain(anomalies, centred(misses), careful)
    return gain.serial_anomalies() - anomalies - gain(misses.mean(-2, keepdim=True))


def _localised(
    joint: Tensor, width: int, dim: int, localisation: Localisation, careful: bool
) -> Tensor:
    rows = joint.mT.contiguous().clone()  # written in place, so a step costs only what it reaches
    for own, (near, taper) in enumerate(_reached(localisation.serial, width, dim), start=width):
        change = _increment(rows[:, near].mT, rows[:, own : own + 1].clone().mT, careful)
        rows.index_add_(1, near, (change * taper).mT)
    return rows.mT


def _reached(serial: SerialReach, width: int, dim: int) -> Iterator[tuple[Tensor, Tensor]]:
    """For each observation, the columns that it updates and their tapers."""

    def joined(variables: Neighbours, observations: Neighbours) -> tuple[Tensor, Tensor]:
        copies = [variables.indices + first for first in range(0, width, dim)]
        tapers = [variables.taper] * len(copies) + [observations.taper]
        return torch.cat([*copies, observations.indices + width], -1), torch.cat(tapers, -1)

    sites = serial.observations
    if len(sites) * dim <= _LISTED_PAIRS:
        return zip(*joined(*serial.neighbours), strict=True)
    return map(joined, serial.reach.each(sites, serial.state), serial.reach.each(sites, sites))
