"""Update each domain of the state from the observations near it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_engsf._maths.ensemble import centred
from torch_engsf._maths.geometry import Array
from torch_engsf._maths.linalg import cholesky, identity_like, solve_lower
from torch_engsf._maths.neighbours import Neighbours, Reach

CHUNK_ELEMENTS = 2**24  # numbers gathered at once on a CPU: 64 MB in float32
CHUNK_DOMAINS = 2**15  # attention has a head for each domain, and a CUDA grid is 65,535 wide
SAMPLED_DOMAINS = 128
OBSERVATIONS_PER_MEMBER = 2  # beyond which chance correlations would take a parameter's spread


def chunk_elements(device: torch.device) -> int:
    """How many numbers to gather at once. A GPU wants few, large pieces: 1/64 of it in float32."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return CHUNK_ELEMENTS
    return max(CHUNK_ELEMENTS, torch.cuda.get_device_properties(device).total_memory // 256)


class Domains(NamedTuple):
    """`D` groups of `variables` `(D, v)` that share an analysis, and the observations they see."""

    variables: Tensor
    observations: Neighbours


# (anomalies (..., N, v), predicted (..., N, k), innovation (..., 1, k), *shared) -> (..., rows, v)
LocalUpdate = Callable[..., Tensor]


@dataclass(frozen=True)
class Localisation:
    """Who sees whom, for one set of positions and one radius.

    Attributes:
        groups: the domains with a position, then one for the variables without, if any.
        slots: `(m,)`, where each variable stands among the groups' flattened `variables`.
        domains: `(m,)`, the number of each variable's domain, counted through the groups.
        predecessors: each observation's nearest earlier observations.
        serial: what each observation reaches, built only if a serial filter asks.
        chunk_elements: how many numbers are gathered at once.
        has_parameters: whether some variables have no position, and others have.
    """

    groups: tuple[Domains, ...]
    slots: Tensor
    domains: Tensor
    predecessors: Neighbours
    serial: "SerialReach"
    chunk_elements: int
    has_parameters: bool = field(init=False)

    def __post_init__(self) -> None:
        is_mixed = len(self.groups) > 1 and bool(np.isnan(self.serial.state).all(1).any())
        object.__setattr__(self, "has_parameters", is_mixed)

    @property
    def radius(self) -> float:
        """The taper's half-width; of several, the first."""
        return self.serial.reach.radius

    @cached_property
    def sample(self) -> Domains:
        """Some domains that see observations, evenly spread, on which to try another radius."""
        placed = self.groups[:-1] if self.has_parameters else self.groups
        variables, (indices, taper) = max(placed, key=lambda group: group.variables.numel())
        with torch.inference_mode(False):
            rows = torch.arange(len(variables), device=taper.device)
            if not taper.is_meta and (is_informed := (taper > 0).any(-1)).any():
                rows = rows[is_informed]
            rows = rows[:: -(-len(rows) // SAMPLED_DOMAINS)]
            return Domains(variables[rows], Neighbours(indices[rows], taper[rows]))

    def validates(self, members: int) -> bool:
        """Whether the variables without a position get `cross_validated` for their update."""
        observations = len(self.serial.observations)
        return self.has_parameters and observations > OBSERVATIONS_PER_MEMBER * members

    def each(self, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """As `ByRadius.each`, for runs that all have these lists."""
        return work(self, *tensors)

    @property
    def most_neighbours(self) -> int:
        """The most observations that a domain sees."""
        return max(group.observations.indices.shape[1] for group in self.groups)

    def map(
        self,
        update: LocalUpdate,
        anomalies: Tensor,
        predicted: Tensor,
        innovation: Tensor,
        *shared: Tensor,
        **per_run: Tensor,
    ) -> Tensor:
        """Run `update` on every domain, a chunk of domains at a time.

        Args:
            update: gets its arguments with a domain axis after the batch's. For one innovation it
                gives the posterior members, and is passed over where `validates` says so.
            anomalies: `(batch, N, copies·m)`; each copy of the state is localised alike.
            predicted: `(batch, N, n)`, which `update` gets scaled by √taper.
            innovation: `(batch, 1, n)`, scaled likewise.
            shared: `(batch, rows, n)` each, gathered but not scaled.
            per_run: `(batch or 1, ...)` each, passed on by name.

        Returns:
            `(batch, rows, copies·m)`.
        """
        batch, members, width = anomalies.shape
        copies = width // len(self.slots)
        stacked = anomalies.mT.unflatten(1, (copies, -1)).transpose(1, 2)  # (batch, m, copies, N)
        pieces, chunks = [], self.chunks(batch, members, copies)
        updates = [update] * len(chunks)
        if self.validates(members) and innovation.shape[-2] == 1:
            updates[-1] = cross_validated
        for own_update, (variables, (indices, taper)) in zip(updates, chunks, strict=True):
            scale = taper.sqrt().unsqueeze(-2)
            updated = own_update(
                stacked[:, variables].flatten(2, 3).mT,
                gather(predicted, indices) * scale,
                gather(innovation, indices) * scale,
                *(gather(values, indices) for values in shared),
                **per_run,
            )
            pieces.append(updated.mT.unflatten(2, (-1, copies)).flatten(1, 2))
        return torch.cat(pieces, dim=1)[:, self.slots].transpose(1, 2).flatten(1, 2).mT

    def chunks(self, batch: int, members: int, copies: int = 1) -> list[Domains]:
        """The domains, in pieces small enough to gather at once."""
        chunks = []
        for variables, (indices, taper) in self.groups:
            columns = indices.shape[1] + copies * variables.shape[1]
            if taper.is_cuda and taper.dtype == torch.float64:  # attention stores its N×N weights
                columns += members
            size = min(max(1, self.chunk_elements // (batch * members * columns)), CHUNK_DOMAINS)
            for first in range(0, len(variables), size):
                rows = slice(first, first + size)
                chunks.append(Domains(variables[rows], Neighbours(indices[rows], taper[rows])))
        return chunks

    def is_one_chunk(self, batch: int, members: int) -> bool:
        """Whether each group is small enough to be gathered whole."""
        return len(self.chunks(batch, members)) == len(self.groups)

    def informed(self, observed: Tensor) -> Tensor:
        """Which variables `(batch, 1, m)` have any of `observed` `(batch, 1, n)` in reach."""
        return self._by_variable(
            lambda near: (observed[..., near.indices] & (near.taper > 0)).any(-1)
        )

    def nearby_sums(self, values: Tensor) -> Tensor:
        """For each variable, `values` `(batch, rows, n)` times the taper squared, summed."""
        return self._by_variable(
            lambda near: (values[..., near.indices] * near.taper.square()).sum(-1)
        )

    def inflatable(self, observed: Tensor, members: int) -> Tensor:
        """The `informed` variables, but for those that have lost no spread by chance."""
        informed = self.informed(observed)
        return informed & ~self._is_parameter if self.validates(members) else informed

    def with_validated(
        self, members: Tensor, anomalies: Tensor, predicted: Tensor, innovation: Tensor
    ) -> Tensor:
        """The `members` of an update that is not made by `map`, with the parameters of one."""
        if not self.validates(members.shape[-2]):
            return members
        validated = cross_validated(anomalies, predicted, innovation)
        is_parameter = self._is_parameter.repeat(members.shape[-1] // len(self.slots))
        return torch.where(is_parameter, validated, members)

    def _by_variable(self, of_domains: Callable[[Neighbours], Tensor]) -> Tensor:
        """`(..., m)`, from each group's `(..., D)`."""
        parts = [of_domains(group.observations) for group in self.groups]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1))[..., self.domains]

    @property
    def _is_parameter(self) -> Tensor:
        return self.slots >= sum(group.variables.numel() for group in self.groups[:-1])


def cross_validated(
    anomalies: Tensor, predicted: Tensor, innovation: Tensor, *_: Tensor, **__: Tensor
) -> Tensor:
    """The posterior members `(..., N, v)` of variables that see many more observations than N.

    So many observations fit the members exactly, whether or not they tell of the variable, and a
    plain update leaves no spread. Here each member keeps the error that a gain made from the others
    makes on it, which has a closed form, and the gain is damped to make that error least.
    """
    members = anomalies.shape[-2]
    a, z, d = (x.double() for x in (anomalies, predicted, innovation))  # N×N is all that is solved
    gram = z @ z.mT / (members - 1)
    # `G⁻¹ - 11ᵀ/N` takes the mean out. Lifting its eigenvalue first keeps that from cancelling.
    lift = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    identity = identity_like(gram)
    whitener = solve_lower(cholesky(identity + gram + lift / members), identity.expand_as(gram))
    unexplained = whitener.mT @ (whitener @ a)
    diagonal = whitener.square().sum(-2).unsqueeze(-1) - 1 / (members * (1 + lift))
    estimates = a - centred(unexplained / diagonal) * (1 - 1 / members)
    gain = z.mT @ unexplained / (members - 1)

    def covariance(x: Tensor, y: Tensor) -> Tensor:
        return (x * y).sum(-2, keepdim=True) / (members - 1)

    def ratio(x: Tensor, y: Tensor) -> Tensor:
        return x / torch.where(y > 0, y, 1.0)

    noise = gain.square().sum(-2, keepdim=True)
    trust = ratio(covariance(a, estimates), covariance(estimates, estimates) + noise).clamp(0, 1)
    errors = a - trust * estimates
    widening = (1 + ratio(trust.square() * noise, covariance(errors, errors))).sqrt()
    return (trust * (d @ gain) + widening * errors).to(anomalies.dtype)


def gather(values: Tensor, indices: Tensor) -> Tensor:
    """The columns `indices` `(D, k)` of `(batch, rows, n)`, as `(batch, D, rows, k)`."""
    return values.mT[:, indices].mT


@dataclass(frozen=True)
class SerialReach:
    """What each observation updates when observations are taken one at a time."""

    reach: Reach
    state: Array
    observations: Array

    @cached_property
    def neighbours(self) -> tuple[Neighbours, Neighbours]:
        """The variables, and the observations, near each observation."""
        return (
            self.reach(self.observations, self.state),
            self.reach(self.observations, self.observations),
        )
