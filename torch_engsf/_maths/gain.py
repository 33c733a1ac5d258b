"""The Kalman gain of an ensemble. Every filter gets its gain here."""

import math

import torch
from torch import Tensor

from torch_engsf._maths.device import may_read
from torch_engsf._maths.linalg import (
    cholesky,
    gram_root,
    identity_like,
    iterated_roots,
    matmul,
    safe_sqrt,
    solve_lower,
    solve_upper,
)


class Gain:
    """`K = cov(a, z) S⁻¹` with `S = cov(z) + I`, solved for in the smaller of two spaces.

    Observation space has `n` dimensions and ensemble space `N`. Observations are whitened, so
    their noise covariance is `I`. Vectors are rows.

    Args:
        anomalies: `a`, `(..., N, m)`.
        predicted: `z`, `(..., N, n)`, the anomalies of the predicted observations.
        weights: `w` in `cov(a, z) = Σ w a zᵀ`: a number, `(..., 1, 1)` or `(..., N, 1)`.
        careful: look for ill-conditioned matrices, and give them a slower method. That waits for a
            GPU. Otherwise they give NaN, which has the cycle run again with care.
    """

    # With Z = √w z (transposed in ensemble space), everything follows from the triangular
    # `_whitener` W, for which W (ZᵀZ + I) Wᵀ = I, and from the `_basis` Z Wᵀ.

    def __init__(
        self,
        anomalies: Tensor,
        predicted: Tensor,
        weights: Tensor | float = 1.0,
        careful: bool = True,
    ) -> None:
        members, observations = predicted.shape[-2:]
        self._anomalies, self._predicted = anomalies, predicted
        self._scale = safe_sqrt(weights) if isinstance(weights, Tensor) else math.sqrt(weights)
        self._in_observation_space = observations <= members
        self._is_ill: Tensor | None
        if not self._in_observation_space:
            scaled = self._scale * predicted
            basis = self._factorise(scaled @ scaled.mT, careful)
            self._basis = self._where_ill(basis, (self._whitener @ scaled).mT)
            self._reduced = matmul(self._whitener, self._scale * anomalies)
            return
        if isinstance(weights, Tensor) and weights.shape[-2] > 1:
            weighted = weights.mT * predicted.mT
            gram, cross = weighted @ predicted, weighted @ anomalies
        else:  # scaling the small products spares a pass over the members
            gram, cross = (weights * (predicted.mT @ x) for x in (predicted, anomalies))
        basis = self._factorise(gram, careful)
        reduced = None if basis is None else basis.mT @ (self._scale * anomalies)
        self._reduced = self._where_ill(reduced, self._whitener @ cross)
        self._transposed = self._whitener.mT @ self._reduced

    def __call__(self, innovations: Tensor) -> Tensor:
        """`K d` for each row `d`: `(..., q, n)` -> `(..., q, m)`."""
        if self._in_observation_space:
            return matmul(innovations, self._transposed)
        return matmul(innovations @ self._basis, self._reduced)

    def whiten(self, innovations: Tensor) -> Tensor:
        """Rows `f(d)`, linear in `d`, with `f(d)·f(e) = dᵀS⁻¹e`: `(..., q, n)` -> `(..., q, k)`."""
        if self._in_observation_space:
            return innovations @ self._whitener.mT
        explained = innovations @ self._basis
        return torch.cat([innovations - explained @ self._basis.mT, explained @ self._whitener], -1)

    def log_density(self, innovations: Tensor, means: Tensor | None = None) -> Tensor:
        """`log N(d; means or 0, S)` without its power of 2π: `(..., q, n)` -> `(..., q)`."""
        gaps = self.whiten(innovations)
        gaps = gaps if means is None else gaps - self.whiten(means)
        log_det = self._whitener.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return log_det.sub(gaps.square().sum(-1), alpha=0.5)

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
        factor = self._whitener if self._in_observation_space else self._whitener.mT
        root, _ = iterated_roots(factor @ factor.mT, 1 / (1 + condition_limit(factor.dtype)))
        root = root if self._is_ill is None else self._where_ill(gram_root(factor), root)
        if not self._in_observation_space:
            return matmul(root, self._anomalies)
        # The same matrix is I - Z Wᵀ (I + √(W Wᵀ))⁻¹ W Zᵀ, which needs no N×N root.
        shifted = cholesky(root + identity_like(root))
        return self._less(solve_upper(shifted.mT, solve_lower(shifted, self._reduced)))

    def serial_anomalies(self) -> Tensor:
        """The anomalies `(..., N, m)` after taking `n ≤ N` observations one at a time.

        Andrews' (1968) triangular square root equals that loop, and needs one solve.
        """
        shifted = self._whitener + identity_like(self._whitener)
        return self._less(solve_upper(shifted.mT, self._reduced))

    def fit(self) -> tuple[Tensor, Tensor, Tensor]:
        """How the gain fits the centred, equally weighted members that it is made from.

        Returns:
            `a - K z`, `z S⁻¹`, and `(..., N, 1)`: 1 less each member's leverage, its part in the
            mean included.
        """
        a, z, whitener = self._anomalies, self._predicted, self._whitener
        members = z.shape[-2]
        scale, least = members / (members - 1), torch.finfo(z.dtype).eps
        if self._in_observation_space:
            whitened = self.whiten(z)
            leverage = scale * (self._scale * whitened).square().sum(-1, keepdim=True)
            return a - self(z), whitened @ whitener, (1 - leverage).clamp_min(least)
        inverse = whitener.mT @ whitener
        diagonal = whitener.square().sum(-2).unsqueeze(-1)
        return inverse @ a, inverse @ z, (scale * (diagonal - 1 / members)).clamp_min(least)

    def _less(self, reduced: Tensor) -> Tensor:
        return self._anomalies - matmul(self._predicted, self._whitener.mT @ reduced)

    def _factorise(self, gram: Tensor, careful: bool) -> Tensor | None:
        """Find the whitener; return the basis too, if any matrix is ill-conditioned."""
        identity, trace = identity_like(gram), gram.diagonal(dim1=-2, dim2=-1).sum(-1)
        is_well = (trace <= condition_limit(gram.dtype))[..., None, None]
        factor, _ = torch.linalg.cholesky_ex(torch.where(is_well, gram + identity, identity))
        # One triangular solve, then products: batched solves cost several times as much.
        whitener = solve_lower(factor, identity.expand_as(gram))
        self._whitener, self._is_ill = torch.where(is_well, whitener, torch.nan), None
        if not (careful and may_read(gram)):
            return None
        if not (is_ill := ~is_well & trace.isfinite()[..., None, None]).any():
            return None
        scaled = torch.where(is_ill, self._scale * self._predicted, 0.0)
        basis, whitener = _orthonormalised(scaled if self._in_observation_space else scaled.mT)
        self._whitener, self._is_ill = torch.where(is_ill, whitener, self._whitener), is_ill
        return basis

    def _where_ill(self, careful: Tensor | None, quick: Tensor) -> Tensor:
        if careful is None or self._is_ill is None:
            return quick
        return torch.where(self._is_ill, careful, quick)

    def _posterior_rows(self, residuals: Tensor | None) -> list[Tensor]:
        """Sums of squares, as in Joseph's form, so that nothing cancels."""
        if not self._in_observation_space:
            return [self._reduced]
        if residuals is None:
            residuals = self._anomalies - self(self._predicted)
        return [self._scale * residuals, self._transposed]


def condition_limit(dtype: torch.dtype) -> float:
    """The trace of `cov(z)` beyond which its rounding errors would show beside `I`."""
    return 3 / math.sqrt(torch.finfo(dtype).eps)


def resolution_limit(dtype: torch.dtype) -> float:
    """The trace of `cov(z)` beyond which redundant sensors spoil even the careful gain."""
    return 16 * math.pow(torch.finfo(dtype).eps, -4 / 3)


def _orthonormalised(tall: Tensor) -> tuple[Tensor, Tensor]:
    """`Z Wᵀ` and `W` for `Z` = `tall` `(..., rows, k)`, with errors of `ε‖Z‖`, not `ε‖Z‖²`.

    They are the blocks of `Q` in the QR factorisation of `Z` stacked on `I`. It is found by
    shifted Cholesky passes (Fukaya et al. 2020), which keep the triangle and the derivatives.
    """
    rows, size = tall.shape[-2:]
    identity = identity_like(tall[..., :size, :])
    stacked = torch.cat([tall.mT, identity.expand(*tall.shape[:-2], -1, -1)], dim=-1)
    shift = size * (4 + math.sqrt(rows) / 4) * torch.finfo(tall.dtype).eps
    for share in (shift, shift, shift, 0.0):
        gram = stacked @ stacked.mT
        stacked = solve_lower(cholesky(gram * (1 + share * identity)), stacked)
    return stacked[..., :rows].mT, stacked[..., rows:]
