"""Covariances held as factors `F` `(..., rows, m)`, with `FᵀF` the covariance.

Forming `FᵀF` would square the condition number, and lose what a diffuse prior leaves small.
"""

from typing import Any

import torch
from torch import Tensor

from torch_engsf._maths.linalg import _NoSecondDerivative, covariance_root, full_precision


def compressed(factor: Tensor) -> Tensor:
    """A factor of the same covariance with at most `m` rows. Use it only through `FᵀF`."""
    result: Tensor = _Compressed.apply(factor)  # type: ignore[no-untyped-call]
    return result


def with_covariance_added(factor: Tensor, covariance: Tensor) -> Tensor:
    """The compressed factor of `FᵀF + covariance`, where both may be singular."""
    root = covariance_root(covariance).mT
    total = compressed(torch.cat([factor, root.expand(*factor.shape[:-2], -1, -1)], dim=-2))
    if not covariance.requires_grad:
        return total
    # A root has no derivative where a variance is 0. What it misses is 0, but for its gradient.
    missed = covariance - root.mT @ root
    missed = missed - missed.detach()
    known = total.detach().nan_to_num(0.0, 0.0, 0.0)
    scale = known.norm(dim=-2, keepdim=True)
    scale = torch.where(scale > 0, scale, 1.0)
    inverse = torch.linalg.pinv(known / scale, rtol=torch.finfo(known.dtype).eps ** 0.5) / scale.mT
    result: Tensor = total + inverse.mT @ (missed - missed @ inverse @ known / 2)
    return result


def regress(predictors: Tensor, targets: Tensor, cases: Tensor) -> Tensor:
    """`cases @ G` `(..., q, v)`, for the `G` that minimises `‖predictors G - targets‖² + ‖G‖²`.

    `predictors` is `(..., N, k)`, `targets` `(..., N, v)` and `cases` `(..., q, k)`.
    """
    is_tall = predictors.shape[-2] >= predictors.shape[-1]
    tall = predictors if is_tall else predictors.mT
    size = tall.shape[-1]
    identity = torch.eye(size, dtype=tall.dtype, device=tall.device)
    basis, upper = torch.linalg.qr(torch.cat([tall, identity.expand(*tall.shape[:-2], -1, -1)], -2))
    basis = basis[..., :-size, :]
    if is_tall:
        slopes: Tensor = torch.linalg.solve_triangular(upper, basis.mT @ targets, upper=True)
        return cases @ slopes
    slopes = torch.linalg.solve_triangular(upper.mT, targets, upper=False)
    result: Tensor = cases @ basis @ slopes
    return result


class _Compressed(torch.autograd.Function):
    """`R = QᵀF`. QR's own gradient needs full rank; that of `RᵀR` is right with `Q` held fixed."""

    @staticmethod
    def forward(ctx: Any, factor: Tensor) -> Tensor:
        upper: Tensor
        basis, upper = torch.linalg.qr(factor, "reduced" if ctx.needs_input_grad[0] else "r")
        ctx.save_for_backward(basis, upper)
        return upper

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        basis, upper = ctx.saved_tensors
        with full_precision(gradient.device):
            result: Tensor = basis @ gradient
        if torch.is_grad_enabled():
            result = _NoSecondDerivative.apply(result, upper)  # type: ignore[no-untyped-call]
        return result
