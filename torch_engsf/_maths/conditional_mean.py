"""The conditional mean of a kernel mixture, computed as attention."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_engsf._maths.gain import Gain
from torch_engsf._maths.linalg import safe_sqrt


def conditional_mean(anomalies: Tensor, predicted: Tensor, at: Tensor, bandwidth: Tensor) -> Tensor:
    """`M(u) = Σ_j w_j(u) [√(1-β) a_j + K (u - √(1-β) z_j)]`; see "The methods" in the manual.

    Args:
        anomalies: `a`, `(batch, D, N, v)`, centred.
        predicted: `z`, `(batch, D, N, k)`, centred and whitened.
        at: `u`, `(batch, D, N + 1, k)`. Row `i` leaves kernel `i` out; the last row uses all.
        bandwidth: `β` in (0, 1], which broadcasts to `(batch, 1, 1, 1)`.

    Returns:
        `(batch, D, N + 1, v)`.
    """
    scale = (bandwidth / (anomalies.shape[-2] - 1)).sqrt()
    shrink = safe_sqrt(1 - bandwidth)
    gain = Gain(scale * anomalies, scale * predicted)
    offsets = _kernel_average(
        gain.whiten(at), shrink * gain.whiten(predicted), anomalies - gain(predicted)
    )
    return gain(at) + shrink * offsets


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
    own = torch.eye(q.shape[-2], k.shape[-2], dtype=torch.bool, device=q.device)
    averages = functional.scaled_dot_product_attention(q, k, v, attn_mask=~own, scale=1.0)
    return averages[..., : values.shape[-1]]
