"""The conditional mean of a kernel mixture that keeps the ensemble's variance.

`M(u) = Σ_j w_j(u) [√(1-β) a_j + K (u - √(1-β) z_j)]`, derived under "The methods" in the manual.
The anomalies `a` are `(batch, D, N, v)`, the whitened predicted observations `z` are
`(batch, D, N, k)`, both centred, and the bandwidth `β` in (0, 1] is `(batch or 1, D or 1, 1, 1)`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn import functional

from torch_engsf._maths.device import has_fused_attention
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.linalg import safe_sqrt

WEIGHTS_AT_ONCE = 2**24  # for each run, where attention must store them


def conditional_mean(
    a: Tensor, z: Tensor, u: Tensor, bandwidth: Tensor, careful: bool = True
) -> Tensor:
    """`M(u)` at one point: `(batch, D, 1, k)` -> `(batch, D, 1, v)`."""
    gain, shrink = _kernels(a, z, bandwidth, careful)
    weights = shrink * gain.log_density(u - shrink * z).softmax(-1).unsqueeze(-1)
    return (weights * a).sum(-2, keepdim=True) + gain(u - (weights * z).sum(-2, keepdim=True))


def conditional_moments(
    a: Tensor, z: Tensor, u: Tensor, bandwidth: Tensor, careful: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """`M(u)` at one point, the variance around it, and `Σ w²` `(batch, D, 1, 1)`.

    The variance counts the error of a mean of so few kernels, and so survives one taking all.
    """
    gain, shrink = _kernels(a, z, bandwidth, careful)
    weights = gain.log_density(u - shrink * z).softmax(-1).unsqueeze(-1)
    residuals, crowding = a - gain(z), weights.square().sum(-2, keepdim=True)
    lean = (weights * residuals).sum(-2, keepdim=True)
    squares = weights * (residuals - lean).square()
    squares = squares + crowding / (a.shape[-2] - 1) * residuals.square()
    variance = gain.posterior_variance(residuals) + (1 - bandwidth) * squares.sum(-2, keepdim=True)
    return gain(u) + shrink * lean, variance, crowding


def leave_one_out_means(
    a: Tensor, z: Tensor, u: Tensor, bandwidth: Tensor, careful: bool = True
) -> Tensor:
    """`M(u)` at N + 1 points, as attention: `(batch, D, N + 1, k)` -> `(batch, D, N + 1, v)`.

    Row `i` leaves kernel `i` out; the last row uses all.
    """
    gain, shrink = _kernels(a, z, bandwidth, careful)
    residuals = a - gain(z)
    averages = _kernel_average(gain.whiten(u), shrink * gain.whiten(z), residuals)
    # The other N - 1 residuals lean away from the one left out. Unless they are centred again,
    # every update inflates the ensemble, even where nothing is observed.
    lean = functional.pad(residuals, (0, 0, 0, 1)) / (a.shape[-2] - 1)
    return gain(u) + shrink * (averages + lean)


def _kernels(a: Tensor, z: Tensor, bandwidth: Tensor, careful: bool) -> tuple[Gain, Tensor]:
    """The gain of a kernel, and the factor that draws the centres in to make room for it."""
    return Gain(a, z, bandwidth / (a.shape[-2] - 1), careful), safe_sqrt(1 - bandwidth)


def _kernel_average(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Average `values` with weights `exp(-‖query - key‖² / 2)`, leaving out key `i` in row `i`."""
    # -‖q - k‖²/2 = q·k - ‖k‖²/2 plus a constant of the row, so the key's norm is one more feature.
    queries = functional.pad(queries, (0, 1), value=1.0)
    keys = torch.cat([keys, -0.5 * keys.square().sum(-1, keepdim=True)], dim=-1)
    # The fused kernels, which store no N×N weights, want one width, and a multiple of 8.
    width = -(-max(keys.shape[-1], values.shape[-1]) // 8) * 8
    q, k, v = (
        functional.pad(x, (0, width - x.shape[-1])).contiguous() for x in (queries, keys, values)
    )
    domains = q.shape[1]
    if not has_fused_attention(q.dtype, q.device):
        domains = max(1, WEIGHTS_AT_ONCE // (q.shape[-2] * k.shape[-2]))
    pieces = zip(*(x.split(domains, dim=1) for x in (q, k, v)), strict=True)
    averages = [_attention(*piece) for piece in pieces]
    return (averages[0] if len(averages) == 1 else torch.cat(averages, dim=1))[
        ..., : values.shape[-1]
    ]


def _attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """`_weights(q, k) @ v`. The fused kernels have one derivative, in reverse mode, and no more."""
    is_eager = not torch.compiler.is_compiling()
    if is_eager and (
        torch._C._are_functorch_transforms_active()
        or any(unpack_dual(x).tangent is not None for x in (q, k, v))
    ):
        return _weights(q, k) @ v
    fused = functional.scaled_dot_product_attention(q, k, v, attn_mask=~_own(q, k), scale=1.0)
    if is_eager and fused.requires_grad:
        fused = _DifferentiableTwice.apply(fused, q, k, v)  # type: ignore[no-untyped-call]
    return fused


def _own(q: Tensor, k: Tensor) -> Tensor:
    return torch.eye(q.shape[-2], k.shape[-2], dtype=torch.bool, device=q.device)


def _weights(q: Tensor, k: Tensor) -> Tensor:
    return (q @ k.mT).masked_fill(_own(q, k), -torch.inf).softmax(-1)


class _DifferentiableTwice(torch.autograd.Function):
    """Leaves a gradient to the fused kernel, unless that gradient is to be differentiated."""

    @staticmethod
    def forward(ctx: Any, fused: Tensor, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        ctx.save_for_backward(q, k, v)
        return fused.view_as(fused)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return gradient, None, None, None
        q, k, v = ctx.saved_tensors
        weights = _weights(q, k)
        weighted = weights * (gradient @ v.mT)
        scores = weighted - weights * weighted.sum(-1, keepdim=True)
        return None, scores @ k, scores.mT @ q, weights.mT @ gradient
