"""What an inversion returns, and carries from one pass to the next."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_engsf._maths.ensemble import centred
from torch_engsf._maths.linalg import safe_sqrt


@dataclass(frozen=True, eq=False)
class Inversion:
    """A batch of ensembles, after the passes that have been made.

    Attributes:
        ensemble: `(batch, N, m)`. NaN for a run that has failed.
        misfit: `(batch, passes made)`: the members' mean square residual before each pass's
            update, in units of the noise. It falls toward 1.
        redrawn: `(batch, passes made)`, how many members' simulations failed in each pass.
        failed_at: `(batch,)`, the pass (from 0) in which a run failed, or -1.
        seeds: `(batch,)`.
        applied: `(batch,)`, the power of the likelihood that has been applied; 1 at the end.
        passes: how many passes there are in all.
    """

    ensemble: Tensor
    misfit: Tensor
    redrawn: Tensor
    failed_at: Tensor
    seeds: Tensor
    applied: Tensor
    passes: int

    @classmethod
    def _before(cls, ensemble: Tensor, seeds: Tensor, passes: int) -> "Inversion":
        return cls(
            ensemble=ensemble,
            misfit=ensemble.new_empty(len(seeds), 0),
            redrawn=seeds.new_empty(len(seeds), 0),
            failed_at=torch.full_like(seeds, -1),
            seeds=seeds,
            applied=ensemble.new_zeros(len(seeds)),
            passes=passes,
        )

    def _like(self, other: "Inversion") -> "Inversion":
        """With the dtypes and the device of `other`."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        moved = {name: value.to(getattr(other, name)) for name, value in tensors.items()}
        return replace(self, **moved)  # type: ignore[arg-type]

    @property
    def mean(self) -> Tensor:
        """The members' mean, `(batch, m)`."""
        return self.ensemble.mean(-2)

    @property
    def std(self) -> Tensor:
        """The members' standard deviation, `(batch, m)`."""
        return safe_sqrt(centred(self.ensemble).square().sum(-2) / (self.ensemble.shape[-2] - 1))

    @property
    def passes_made(self) -> int:
        """Equal to `passes` in a finished inversion."""
        return self.misfit.shape[-1]


torch.serialization.add_safe_globals([Inversion])
