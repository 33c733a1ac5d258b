"""The logarithm, cosine and sine, as polynomials where that is faster.

Compiled for a CPU, torch's own are calls into a library, which take most of the time of drawing a
normal. A polynomial fuses with the code around it, and agrees with them to float32's rounding.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_ROOT_HALF = 0x3F3504F3  # the bits of √½
_MANTISSA = 23  # bits
# Taylor's coefficients of the even powers.
_ATANH_OVER_X = [1 / (2 * k + 1) for k in range(5)]
_SIN_OVER_X = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


def log(x: Tensor) -> Tensor:
    """`log x` for positive, finite, normal numbers."""
    if not _prefers_polynomials(x):
        return x.log()
    bits = x.view(torch.int32)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA
    mantissa = (bits - (exponent << _MANTISSA)).view(torch.float32)  # between √½ and √2
    ratio = (mantissa - 1) / (mantissa + 1)
    return 2 * ratio * _even_polynomial(ratio, _ATANH_OVER_X) + exponent * math.log(2)


def cos_and_sin(angle: Tensor) -> tuple[Tensor, Tensor]:
    """For angles between -π and π."""
    if not _prefers_polynomials(angle):
        return angle.cos(), angle.sin()
    half = 0.5 * angle
    cos, sin = _even_polynomial(half, _COS), half * _even_polynomial(half, _SIN_OVER_X)
    return 1 - 2 * sin * sin, 2 * sin * cos


def _prefers_polynomials(x: Tensor) -> bool:
    return torch.compiler.is_compiling() and x.is_cpu and x.dtype == torch.float32


def _even_polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    square = x * x
    result = square * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        result = square * (result + coefficient)
    return result + coefficients[0]
