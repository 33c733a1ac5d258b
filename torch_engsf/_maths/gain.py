"""The Kalman gain of an ensemble. Every filter gets its gain here."""

import math

import torch
from torch import Tensor

from torch_engsf._maths.linalg import (
    cholesky,
    identity_like,
    matmul,
    safe_sqrt,
    solve_lower,
    solve_upper,
    symmetric_root,
)


class Gain:
    """`K = cov(a, z) S⁻¹` with `S = cov(z) + I`, solved for in the smaller of two spaces.

    Observation space has `n` dimensions and ensemble space `N`. Observations are whitened, so
    their noise covariance is `I`. Vectors are rows.

    Args:
        anomalies: `a`, `(..., N, m)`.
        predicted: `z`, `(..., N, n)`, the anomalies of the predicted observations.
        weights: `w` in `cov(a, z) = Σ w a zᵀ`: a number, `(..., 1, 1)` or `(..., N, 1)`.
    """

    def __init__(self, anomalies: Tensor, predicted: Tensor, weights: Tensor | float = 1.0) -> None:
        members, observations = predicted.shape[-2:]
        self._anomalies, self._predicted = anomalies, predicted
        self._scale = safe_sqrt(weights) if isinstance(weights, Tensor) else math.sqrt(weights)
        self._in_observation_space = observations <= members
        if not self._in_observation_space:
            scaled = self._scale * predicted
            self._factorise(scaled @ scaled.mT)
            self._to_members = (self._whitener.mT @ (self._whitener @ scaled)).mT
            return
        if isinstance(weights, Tensor) and weights.shape[-2] > 1:
            weighted = weights.mT * predicted.mT
            gram, self._cross = weighted @ predicted, weighted @ anomalies
        else:  # scaling the small products spares a pass over the members
            gram, self._cross = (weights * (predicted.mT @ x) for x in (predicted, anomalies))
        self._factorise(gram)
        self._transposed = self._whitener.mT @ (self._whitener @ self._cross)

    def __call__(self, innovations: Tensor) -> Tensor:
        """`K d` for each row `d`: `(..., q, n)` -> `(..., q, m)`."""
        if self._in_observation_space:
            return matmul(innovations, self._transposed)
        return matmul(innovations @ self._to_members, self._scale * self._anomalies)

    def whiten(self, innovations: Tensor) -> Tensor:
        """Rows `f(d)`, linear in `d`, with `f(d)·f(e) = dᵀS⁻¹e`: `(..., q, n)` -> `(..., q, k)`."""
        if self._in_observation_space:
            return innovations @ self._whitener.mT
        weights = innovations @ self._to_members
        return torch.cat([innovations - weights @ (self._scale * self._predicted), weights], dim=-1)

    def log_density(self, innovations: Tensor, means: Tensor | None = None) -> Tensor:
        """`log N(d; means or 0, S)` without its power of 2π: `(..., q, n)` -> `(..., q)`."""
        gaps = self.whiten(innovations) - (0 if means is None else self.whiten(means))
        half_log_det = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return -0.5 * gaps.square().sum(-1) - half_log_det

    def degrees_of_freedom(self) -> Tensor:
        """`tr(I - S⁻¹)`, `(..., 1, 1)`: how many numbers the observations determine."""
        return self._whitener.shape[-1] - self._whitener.square().sum((-2, -1), keepdim=True)

    def posterior_factor(self) -> Tensor:
        """`F`, `(..., rows, m)`, with `FᵀF` the posterior covariance."""
        return torch.cat(self._posterior_rows(None), dim=-2)

    def posterior_variance(self, residuals: Tensor | None = None) -> Tensor:
        """The posterior covariance's diagonal, `(..., 1, m)`. Pass `a - K z` if you have it."""
        parts = [rows.square().sum(-2, keepdim=True) for rows in self._posterior_rows(residuals)]
        return sum(parts[1:], start=parts[0])

    def symmetric_anomalies(self) -> Tensor:
        """The ETKF's posterior anomalies `(I + w z zᵀ)^(-1/2) a`, `(..., N, m)`, for equal `w`."""
        root = symmetric_root(self._system)
        if not self._in_observation_space:
            return matmul(root @ self._whitener.mT, self._whitener @ self._anomalies)
        # The same matrix is I - w z (S + √S)⁻¹ zᵀ, which needs no N×N root.
        shifted = cholesky(self._system + root)
        reduced_gain = solve_upper(shifted.mT, solve_lower(shifted, self._cross))
        return self._anomalies - matmul(self._predicted, reduced_gain)

    def serial_anomalies(self) -> Tensor:
        """The anomalies `(..., N, m)` after taking `n ≤ N` observations one at a time.

        Andrews' (1968) triangular square root equals that loop, and needs one solve.
        """
        shifted = self._factor + identity_like(self._factor)
        reduced_gain = solve_upper(shifted.mT, self._whitener @ self._cross)
        return self._anomalies - matmul(self._predicted, reduced_gain)

    def _factorise(self, gram: Tensor) -> None:
        identity = identity_like(gram)
        # When the spread dwarfs the noise, rounding alone can make a singular `gram` indefinite.
        rounding = gram.shape[-1] * torch.finfo(gram.dtype).eps
        self._system = gram + identity * (1 + rounding * gram)
        self._factor = cholesky(self._system)
        # One triangular solve, then products: batched solves cost several times as much.
        self._whitener = solve_lower(self._factor, identity.expand_as(gram))

    def _posterior_rows(self, residuals: Tensor | None) -> list[Tensor]:
        """Sums of squares, as in Joseph's form, so that nothing cancels."""
        if not self._in_observation_space:
            return [matmul(self._whitener, self._scale * self._anomalies)]
        if residuals is None:
            residuals = self._anomalies - self(self._predicted)
        return [self._scale * residuals, self._transposed]
