"""A prior made of stored states."""

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._maths.ensemble import members_adjacent
from torch_engsf._maths.random import permutation
from torch_engsf._models.gaussian import Gaussian

TRUTH_EVERY = 4


class Snapshots(Gaussian):
    """Draws from `states` `(K, m)` without replacement.

    Every fourth state is set aside for draws of one, which are truths: an ensemble has at least
    two members. So no ensemble starts with the truth among them.
    """

    truths: Tensor
    members: Tensor

    def __init__(self, states: Tensor) -> None:
        super().__init__(states.mean(0), states.var(0))
        is_truth = torch.arange(len(states), device=states.device) % TRUTH_EVERY == 0
        self.register_buffer("truths", states[is_truth], persistent=False)
        self.register_buffer("members", states[~is_truth], persistent=False)

    def sample(self, key: Tensor, members: int, time: Tensor, dtype: torch.dtype) -> Tensor:
        """`(batch, members, m)` for the keys `(batch,)`."""
        pool = self.truths if members == 1 else self.members
        if members > len(pool):
            raise InputError(
                f"There are {members} members, but the prior has only {len(pool)} snapshots for "
                "them. Use fewer members, or raise the prior's count."
            )
        chosen = permutation(key, len(pool))[..., :members]
        return members_adjacent(pool.to(key.device)[chosen].to(dtype))
