"""The Kalman gain of an ensemble. Every filter gets its gain here."""

import torch
from torch import Tensor

from torch_engsf._maths.linalg import (
    cholesky,
    identity_like,
    matmul,
    solve_lower,
    solve_upper,
    symmetric_root,
)


class Gain:
    """`K = Aᵀ Z S⁻¹` with `S = ZᵀZ + I`, in observation or ensemble space, whichever is smaller.

    Observations are whitened, so their noise covariance is `I`. Vectors are rows.

    Args:
        anomalies: `A`, `(..., N, m)`, scaled so that `AᵀA` is the state's covariance.
        predicted: `Z`, `(..., N, n)`, the anomalies of the predicted observations, scaled alike.
    """

    def __init__(self, anomalies: Tensor, predicted: Tensor) -> None:
        members, observations = predicted.shape[-2:]
        self._anomalies, self._predicted = anomalies, predicted
        self._in_observation_space = observations <= members
        gram = predicted.mT @ predicted if self._in_observation_space else predicted @ predicted.mT
        identity = identity_like(gram)
        # When the spread dwarfs the noise, rounding alone can make a singular `gram` indefinite.
        rounding = gram.shape[-1] * torch.finfo(gram.dtype).eps
        self._system = gram + identity * (1 + rounding * gram)
        self._factor = cholesky(self._system)
        # One triangular solve, then products: batched solves cost several times as much.
        self._whitener = solve_lower(self._factor, identity.expand_as(gram))
        if self._in_observation_space:
            self._whitened_cross = self._whitener @ (predicted.mT @ anomalies)
            self._transposed = self._whitener.mT @ self._whitened_cross
        else:
            self._to_members = (self._whitener.mT @ (self._whitener @ predicted)).mT

    def __call__(self, innovations: Tensor) -> Tensor:
        """`K d` for each row `d`: `(..., q, n)` -> `(..., q, m)`."""
        if self._in_observation_space:
            return matmul(innovations, self._transposed)
        return matmul(innovations @ self._to_members, self._anomalies)

    def whiten(self, innovations: Tensor) -> Tensor:
        """Rows `f(d)`, linear in `d`, with `f(d)·f(e) = dᵀS⁻¹e`: `(..., q, n)` -> `(..., q, k)`."""
        if self._in_observation_space:
            return innovations @ self._whitener.mT
        weights = innovations @ self._to_members
        return torch.cat([innovations - weights @ self._predicted, weights], dim=-1)

    def log_density(self, innovations: Tensor) -> Tensor:
        """`log N(d; 0, S)` without its power of 2π: `(..., q, n)` -> `(..., q)`."""
        half_log_det = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return -0.5 * self.whiten(innovations).square().sum(-1) - half_log_det

    def posterior_factor(self) -> Tensor:
        """`F`, `(..., rows, m)`, with `FᵀF` the posterior covariance, free of cancellation."""
        if self._in_observation_space:  # Joseph's form
            return torch.cat([self._anomalies - self(self._predicted), self._transposed], dim=-2)
        return matmul(self._whitener, self._anomalies)

    def posterior_variance(self) -> Tensor:
        """The posterior covariance's diagonal, `(..., 1, m)`."""
        return self.posterior_factor().square().sum(-2, keepdim=True)

    def symmetric_anomalies(self) -> Tensor:
        """The ETKF's posterior anomalies `(I + ZZᵀ)^(-1/2) A`, `(..., N, m)`."""
        root = symmetric_root(self._system)
        if not self._in_observation_space:
            return matmul(root @ self._whitener.mT, self._whitener @ self._anomalies)
        # The same matrix is I - Z (S + √S)⁻¹ Zᵀ, which needs no N×N root.
        shifted, cross = cholesky(self._system + root), self._factor @ self._whitened_cross
        reduced_gain = solve_upper(shifted.mT, solve_lower(shifted, cross))
        return self._anomalies - matmul(self._predicted, reduced_gain)

    def serial_anomalies(self) -> Tensor:
        """The anomalies `(..., N, m)` after taking `n ≤ N` observations one at a time.

        Andrews' (1968) triangular square root equals that loop, and needs one solve.
        """
        shifted = self._factor + identity_like(self._factor)
        reduced_gain = solve_upper(shifted.mT, self._whitened_cross)
        return self._anomalies - matmul(self._predicted, reduced_gain)
