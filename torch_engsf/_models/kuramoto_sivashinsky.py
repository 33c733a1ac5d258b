"""The Kuramoto-Sivashinsky equation, by a Fourier method."""

import math

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from torch_engsf._models.dynamics import Flow
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import TimeVarying, positive_number, whole_number

_CONTOUR_POINTS = 16  # on half a circle; enough for float64


class KuramotoSivashinsky(Flow):
    """`u_t + u u_x + u_xx + u_xxxx = 0` at `dim` points of a ring, one unit of distance apart.

    Derivatives are spectral, without dealiasing and with the Nyquist wavenumber set to 0. Steps
    are those of ETDRK4 (Kassam and Trefethen 2005), which is exact for the stiff linear terms.

    Args:
        dim: the number of points.
        period: the length of the ring in `x`.
        dt: the longest step.
        noise: the covariance added per unit time.
    """

    dim: int
    wavenumbers: Tensor

    def __init__(
        self,
        dim: int = 128,
        period: float = 32 * math.pi,
        dt: float = 0.5,
        noise: TimeVarying = 0.0,
    ) -> None:
        super().__init__(dt, noise)
        self.dim = whole_number(dim, "dim", least=4)
        self.period = positive_number(period, "period")
        self.positions = Positions.ring(self.dim)
        modes = torch.arange(self.dim // 2 + 1, dtype=torch.float64)
        wavenumbers = torch.where(2 * modes == self.dim, 0.0, 2 * math.pi / self.period * modes)
        self.register_buffer("wavenumbers", wavenumbers, persistent=False)

    def tendency(self, x: Tensor, time: Tensor) -> Tensor:
        """`du/dt` at `x` `(batch, N, dim)`."""
        k = self.wavenumbers.to(x)
        change: Tensor = irfft((k**2 - k**4) * rfft(x) - 0.5j * k * rfft(x * x), self.dim)
        return change

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        whole, half, stage, first, middle, last = self._weights(length).to(x)
        derivative = -0.5j * self.wavenumbers.to(x)

        def advection(spectrum: Tensor) -> Tensor:
            squared: Tensor = rfft(irfft(spectrum, self.dim).square())
            return derivative * squared

        v, at_v = rfft(x), derivative * rfft(x * x)
        midway = half * v
        a = midway + stage * at_v
        at_a = advection(a)
        at_b = advection(midway + stage * at_a)
        at_c = advection(half * a + stage * (2 * at_b - at_v))
        v = whole * v + first * at_v + middle * (at_a + at_b) + last * at_c
        stepped: Tensor = irfft(v, self.dim)
        return stepped

    def _weights(self, length: Tensor) -> Tensor:
        """ETDRK4's six factors for each mode, `(6, modes)`, in a step that lasts `length`."""
        k = self.wavenumbers.to(length)
        growth = length * (k**2 - k**4)
        # The formulas cancel near 0. Each is analytic, and so equals its mean over a circle.
        angles = torch.arange(0.5, _CONTOUR_POINTS, dtype=k.dtype, device=k.device)
        z = growth.unsqueeze(-1) + torch.exp(1j * math.pi / _CONTOUR_POINTS * angles)
        phi_1 = (z.exp() - 1) / z
        phi_2 = (phi_1 - 1) / z
        phi_3 = (phi_2 - 0.5) / z
        on_circle = [
            ((z / 2).exp() - 1) / z,
            phi_1 - 3 * phi_2 + 4 * phi_3,
            2 * phi_2 - 4 * phi_3,
            4 * phi_3 - phi_2,
        ]
        linear = torch.stack([growth, growth / 2]).exp()
        return torch.cat([linear, length * torch.stack(on_circle).real.mean(-1)])
