"""A wind-driven ocean in a square basin."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_engsf._maths.linalg import full_precision
from torch_engsf._models.dynamics import Flow
from torch_engsf._models.positions import Positions
from torch_engsf._models.values import TimeVarying, Value, positive_number, whole_number


class QuasiGeostrophic(Flow):
    """The double gyre of Sakov and Oke (2008): a stream function ψ on the unit square.

    With `q = Δψ - froude·ψ`,

        q_t = -ψ_x - rossby·(ψ_x q_y - ψ_y q_x) - friction·Δ³ψ - wind·sin(2πy)

    The state is ψ at `size × size` nodes, one unit of distance apart, with x running fastest. The
    coast is among them, and a step sets it to 0. The Laplacian has five points, and the Jacobian
    is Arakawa's (1966), which conserves energy and enstrophy.

    Args:
        size: the number of nodes along a side. A coarser grid needs more friction.
        friction: damps the smallest eddies.
        rossby: the strength of advection; 0 gives a linear model.
        wind: the strength of the forcing. Like the two above, it may be a parameter, a function
            of time, or `(batch,)` for each run.
        froude: the square of the basin's width in deformation radii.
        dt: the longest step of fourth-order Runge-Kutta.
        noise: the covariance added per unit time.
    """

    dim: int
    sines: Tensor
    response: Tensor
    wind_profile: Tensor

    def __init__(
        self,
        size: int = 129,
        *,
        friction: TimeVarying = 2e-12,
        rossby: TimeVarying = 1e-5,
        wind: TimeVarying = 2 * math.pi,
        froude: float = 1600.0,
        dt: float = 1.25,
        noise: TimeVarying = 0.0,
    ) -> None:
        super().__init__(dt, noise)
        self.size = whole_number(size, "size", least=5)
        self.dim = self.size**2
        self.positions = Positions.grid((self.size, self.size))
        self.friction = Value(friction, "The friction", ndim=0)
        self.rossby = Value(rossby, "rossby", ndim=0)
        self.wind = Value(wind, "The wind", ndim=0)
        self.froude = positive_number(froude, "froude")

        cells = self.size - 1
        inner = torch.arange(1, cells, dtype=torch.float64)
        angles = math.pi / cells * inner
        eigenvalues = -((2 * cells * (angles / 2).sin()) ** 2)  # of the second difference
        for name, constant in (
            ("sines", math.sqrt(2 / cells) * torch.outer(inner, angles).sin()),  # its own inverse
            ("response", 1 / (eigenvalues.unsqueeze(-1) + eigenvalues - self.froude)),
            ("wind_profile", (2 * angles).sin().unsqueeze(-1)),
        ):
            self.register_buffer(name, constant, persistent=False)

    def forward(self, x: Tensor, time: Tensor, length: Tensor) -> Tensor:
        # Stencils and transforms want each member's grid in one piece of memory.
        at_sea = _with_coast(self._sea(x)).flatten(-2).contiguous()
        return super().forward(at_sea, time, length)

    def tendency(self, x: Tensor, time: Tensor) -> Tensor:
        """`dψ/dt` at `x` `(batch, N, size²)`."""
        friction, rossby, wind = (
            value.per_run(time, x).unsqueeze(-1)
            for value in (self.friction, self.rossby, self.wind)
        )
        cells = self.size - 1  # the differences below are not yet divided by the spacing
        psi = _with_coast(self._sea(x))
        vorticity = _with_coast(_laplacian(psi))
        change = (-cells / 2) * _along_x(psi[..., 1:-1, :]) - wind * self.wind_profile.to(x)
        # ψ does not advect itself, so Δψ serves for q.
        change = change.addcmul(_arakawa(psi, vorticity), rossby * (-(cells**4) / 12))
        damped = _laplacian(_with_coast(_laplacian(vorticity)))
        change = change.addcmul(damped, friction * -float(cells**6))
        return _with_coast(self._stream_function(change)).flatten(-2)

    def _sea(self, x: Tensor) -> Tensor:
        """The nodes off the coast, `(batch, N, size - 2, size - 2)`."""
        return torch.unflatten(x, -1, (self.size, self.size))[..., 1:-1, 1:-1]

    def _stream_function(self, q: Tensor) -> Tensor:
        """Solve `Δψ - froude·ψ = q` at sea. At this size, products beat a fast transform."""
        sines = self.sines.to(q)
        with full_precision(q.device):
            return sines @ (sines @ q @ sines * self.response.to(q)) @ sines


def _with_coast(field: Tensor) -> Tensor:
    return pad(field, (1, 1, 1, 1))


def _along_x(field: Tensor) -> Tensor:
    return field[..., 2:] - field[..., :-2]


def _along_y(field: Tensor) -> Tensor:
    return field[..., 2:, :] - field[..., :-2, :]


def _laplacian(field: Tensor) -> Tensor:
    """The five-point difference at sea."""
    around = field[..., 1:-1, 2:] + field[..., 1:-1, :-2] + field[..., 2:, 1:-1]
    return (around + field[..., :-2, 1:-1]).sub(field[..., 1:-1, 1:-1], alpha=4)


def _arakawa(a: Tensor, b: Tensor) -> Tensor:
    """`a_x b_y - a_y b_x` at sea, times 12 squared spacings: the sum of its three forms."""
    a_x, b_x, a_y, b_y = _along_x(a), _along_x(b), _along_y(a), _along_y(b)
    flux_x = (a[..., 1:-1, :] * b_y).addcmul(b[..., 1:-1, :], a_y, value=-1)
    flux_y = (b[..., 1:-1] * a_x).addcmul(a[..., 1:-1], b_x, value=-1)
    total = (_along_x(flux_x) + _along_y(flux_y)).addcmul(a_x[..., 1:-1, :], b_y[..., 1:-1])
    return total.addcmul(a_y[..., 1:-1], b_x[..., 1:-1, :], value=-1)
