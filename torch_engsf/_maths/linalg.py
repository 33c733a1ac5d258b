"""Square roots and factors that stay finite, in value and gradient, on singular input."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_engsf._errors import InputError
from torch_engsf._maths.device import full_precision as full_precision

MATRICES_AT_ONCE = 2**14  # cuSOLVER is reported to fail on batches above about 32,000


def safe_sqrt(x: Tensor) -> Tensor:
    """`sqrt` with gradient 0, not infinity, at 0. Negative input still gives NaN."""
    zero = x == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def identity_like(matrix: Tensor) -> Tensor:
    """The identity `(k, k)` that goes with `matrix` `(..., k, k)`."""
    # Compiled, torch.eye compares 64-bit integers, which costs more than the work around it.
    index = torch.arange(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return (1 - (index.unsqueeze(-1) - index).abs()).relu()


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, stored with its rows (the members) adjacent, as ensembles are."""
    return (right.mT @ left.mT).mT


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of `(..., k, k)`; NaN for a matrix that has none. Never waits for a GPU."""
    matrix, finite = _finite_or_zero(matrix)
    factor, status = torch.linalg.cholesky_ex(matrix)
    return torch.where(finite & (status == 0)[..., None, None], factor, torch.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """`factor⁻¹ right` for lower triangular `(..., k, k)` and `(..., k, q)`."""
    solution: Tensor = torch.linalg.solve_triangular(factor, right, upper=False)
    return solution


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """`factor⁻¹ right` for upper triangular `(..., k, k)` and `(..., k, q)`."""
    solution: Tensor = torch.linalg.solve_triangular(factor, right, upper=True)
    return solution


def symmetric_root(matrix: Tensor, tolerance: float = 0.0) -> Tensor:
    """The symmetric square roots of positive semi-definite `(..., k, k)`.

    Eigenvalues below `tolerance` times the largest count as zero.
    """
    matrix, finite = _finite_or_zero(matrix)
    root: Tensor = _SymmetricRoot.apply(matrix, tolerance, None)  # type: ignore[no-untyped-call]
    return torch.where(finite, root, torch.nan)


def gram_root(factor: Tensor) -> Tensor:
    """`symmetric_root(F Fᵀ)` for `F` `(..., k, k)`, to the precision of `F`, not of its square."""
    factor, finite = _finite_or_zero(factor)
    root: Tensor = _SymmetricRoot.apply(factor @ factor.mT, 0.0, factor.detach())  # type: ignore[no-untyped-call]
    return torch.where(finite, root, torch.nan)


def covariance_root(covariance: Tensor, eps: float | None = None) -> Tensor:
    """`F` with `F Fᵀ = covariance`, for singular `(..., k, k)` and variables of any scale.

    `eps` is the precision of the entries, by default that of their dtype.
    """
    scale = safe_sqrt(covariance.diagonal(dim1=-2, dim2=-1)).unsqueeze(-1)
    divisor = torch.where(scale == 0, 1.0, scale)
    tolerance = 2 * (eps or torch.finfo(covariance.dtype).eps)
    return scale * symmetric_root(covariance / divisor / divisor.mT, tolerance)


def _finite_or_zero(matrix: Tensor) -> tuple[Tensor, Tensor]:
    # LAPACK may raise or crash on non-finite input, and take the whole batch with it.
    finite = matrix.sum(dim=(-2, -1), keepdim=True).isfinite()
    return torch.where(finite, matrix, 0.0), finite


def _in_pieces(decompose: Callable[[Tensor], Any], matrices: Tensor) -> list[Tensor]:
    """What `decompose` returns for `(..., k, k)`, from calls on batches of a safe size."""
    batch = matrices.shape[:-2]
    if batch.numel() <= MATRICES_AT_ONCE:
        return list(decompose(matrices))
    pieces = [decompose(piece) for piece in matrices.flatten(0, -3).split(MATRICES_AT_ONCE)]
    return [torch.cat(parts).unflatten(0, batch) for parts in zip(*pieces, strict=True)]


class _SymmetricRoot(torch.autograd.Function):
    """`eigh`'s own gradient divides by gaps between eigenvalues; the root's needs only sums."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, tolerance: float, factor: Tensor | None) -> Tensor:
        if factor is None:
            values, vectors = _in_pieces(torch.linalg.eigh, matrix)
            roots = torch.where(values > tolerance * values[..., -1:], values, 0.0).sqrt()
        else:
            vectors, roots, _ = _in_pieces(torch.linalg.svd, factor)
        with full_precision(matrix.device):
            root: Tensor = (vectors * roots.unsqueeze(-2)) @ vectors.mT
        ctx.save_for_backward(roots, vectors, root)
        return root

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        roots, vectors, root = ctx.saved_tensors
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        with full_precision(gradient.device):
            rotated = vectors.mT @ (gradient + gradient.mT) @ vectors / 2
            result = vectors @ torch.where(sums > 0, rotated / sums, 0.0) @ vectors.mT
        if torch.is_grad_enabled():
            result = _NoSecondDerivative.apply(result, root)  # type: ignore[no-untyped-call]
        return result, None, None


class _NoSecondDerivative(torch.autograd.Function):
    """Raises where a second derivative would silently miss the eigenvectors' part."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, root: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise InputError(
            "A matrix square root has no second derivative here. Use EnKF or EnSRF, with the "
            "model noise and the prior given as variances."
        )
