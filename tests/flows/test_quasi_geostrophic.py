import math

import pytest
import torch
from torch.nn.functional import pad

import torch_engsf as te

UNFORCED = {"wind": 0.0, "friction": 0.0}


def nodes(size):
    """y and x, each `(size, size)`."""
    return torch.meshgrid(*[torch.linspace(0, 1, size, dtype=torch.float64)] * 2, indexing="ij")


def mode(size, along_x, along_y):
    y, x = nodes(size)
    return (along_x * math.pi * x).sin() * (along_y * math.pi * y).sin()


def eddies(size):
    return 20 * mode(size, 1, 2) + 10 * mode(size, 3, 1) + 5 * mode(size, 4, 5)


def stepped(model, psi, steps, length=None):
    time = torch.zeros((), dtype=torch.float64, device=psi.device)
    x = psi.reshape(-1, 1, model.dim)
    for _ in range(steps):
        x = model.to(psi.device)(x, time, time + (length or model.dt))
    return x.reshape(psi.shape)


def tendency(model, psi):
    time = torch.zeros((), dtype=torch.float64, device=psi.device)
    return model.to(psi.device).tendency(psi.reshape(1, 1, -1), time).reshape(psi.shape)


def potential_vorticity(psi):
    around = sum(psi.roll(shift, axis) for shift in (-1, 1) for axis in (0, 1))
    return pad(((around - 4 * psi) * (len(psi) - 1) ** 2 - 1600 * psi)[1:-1, 1:-1], (1, 1, 1, 1))


def eigenvalue(size, *waves):
    """Of minus the five-point Laplacian."""
    return sum((2 * (size - 1) * math.sin(math.pi * k / (2 * size - 2))) ** 2 for k in waves)


def test_the_tendency_converges_at_second_order_to_that_of_the_equation(device):
    def error(size):
        y, x = (axis.clone().requires_grad_() for axis in nodes(size))
        first, second = (
            height * (i * math.pi * x).sin() * (j * math.pi * y).sin()
            for height, i, j in ((500, 1, 2), (300, 3, 1))
        )
        k2, l2 = 5 * math.pi**2, 10 * math.pi**2
        psi, q = first + second, -(k2 + 1600) * first - (l2 + 1600) * second
        psi_x, psi_y = torch.autograd.grad(psi.sum(), (x, y), retain_graph=True)
        q_x, q_y = torch.autograd.grad(q.sum(), (x, y))
        exact = -psi_x - 1e-5 * (psi_x * q_y - psi_y * q_x) - 2 * math.pi * (2 * math.pi * y).sin()
        exact = exact + 1e-6 * (k2**3 * first + l2**3 * second)
        found = tendency(te.QuasiGeostrophic(size, friction=1e-6), psi.detach().to(device))
        return (potential_vorticity(found).cpu() - exact)[1:-1, 1:-1].abs().max().item()

    coarse, fine = error(65), error(129)
    assert fine < 10  # the terms reach 4,000, 3,000 and 300
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_the_wind_alone_moves_an_ocean_at_rest(device):
    found = tendency(
        te.QuasiGeostrophic(), torch.zeros(129, 129, dtype=torch.float64, device=device)
    )
    wind = -2 * math.pi * (2 * math.pi * nodes(129)[0]).sin()
    torch.testing.assert_close(potential_vorticity(found).cpu()[1:-1, 1:-1], wind[1:-1, 1:-1])


def test_steps_converge_at_fourth_order(device):
    model, psi = te.QuasiGeostrophic(17, friction=1e-8), eddies(17).to(device)
    coarse, fine, finest = (stepped(model, psi, steps, 20 / steps) for steps in (8, 16, 32))
    assert math.log2((coarse - fine).norm() / (fine - finest).norm()) == pytest.approx(4, abs=0.1)


def test_advection_conserves_energy_and_enstrophy(device):
    rough = torch.randn(15, 15, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    psi = pad(rough, (1, 1, 1, 1)).to(device)
    with_it, without = (
        tendency(te.QuasiGeostrophic(17, rossby=r, **UNFORCED), psi) for r in (1, 0)
    )
    advection = potential_vorticity(with_it - without)
    for field in (psi, potential_vorticity(psi)):
        assert (field * advection).sum().abs() < 1e-13 * field.norm() * advection.norm()


def test_an_unforced_ocean_keeps_its_energy(device):
    start = eddies(33).to(device)
    end = stepped(te.QuasiGeostrophic(33, **UNFORCED), start, 80)
    before, after = (-(psi * potential_vorticity(psi)).sum().item() for psi in (start, end))
    assert (end - start).norm() > 0.2 * start.norm()
    assert after == pytest.approx(before, rel=1e-7)


def test_friction_damps_a_mode_at_its_linear_rate(device):
    psi, k2 = mode(129, 40, 25).to(device), eigenvalue(129, 40, 25)
    rate = (psi * tendency(te.QuasiGeostrophic(wind=0.0), psi)).sum() / psi.square().sum()
    assert rate.item() == pytest.approx(-2e-12 * k2**3 / (k2 + 1600), rel=1e-9)


def test_a_basin_mode_travels_west_at_its_frequency(device):
    # A standing envelope times a travelling wave solves the linear difference equations exactly.
    size, cells = 33, 32
    diagonal = 2 + (1600 + eigenvalue(size, 2)) / cells**2
    phase = math.acos(2 * math.cos(3 * math.pi / cells) / diagonal)  # from node to node
    frequency = 1 / (2 * cells * math.tan(phase))

    def wave(time):
        return mode(size, 3, 2) * (phase * cells * nodes(size)[1] + frequency * time).cos()

    found = stepped(te.QuasiGeostrophic(size, rossby=0.0, **UNFORCED), wave(0).to(device), 80)
    assert (wave(100) - wave(0)).abs().max() > 0.5
    torch.testing.assert_close(found.cpu(), wave(100), atol=1e-8, rtol=0)


def test_a_step_ignores_the_coast_and_sets_it_to_zero(device):
    model, psi = te.QuasiGeostrophic(17), eddies(17).to(device)
    found = stepped(model, pad(psi[1:-1, 1:-1], (1, 1, 1, 1), value=7.0), 1)
    torch.testing.assert_close(found, stepped(model, psi, 1))
    assert not found[[0, -1]].any() and not found[:, [0, -1]].any()


def test_each_run_may_have_its_own_coefficients(device):
    own = {"friction": [1e-8, 1e-7], "rossby": [1e-5, 3e-5], "wind": [0.0, 5.0]}
    psi = eddies(17).to(device)
    together = stepped(te.QuasiGeostrophic(17, **own), psi.expand(2, 17, 17), 2)
    for run, found in enumerate(together):
        alone = te.QuasiGeostrophic(17, **{name: values[run] for name, values in own.items()})
        torch.testing.assert_close(found, stepped(alone, psi, 2))


def test_float32_agrees_with_float64(device):
    model, psi = te.QuasiGeostrophic(), eddies(129).to(device)
    single, double = stepped(model, psi.float(), 4), stepped(model, psi, 4)
    torch.testing.assert_close(single, double.float(), atol=1e-4, rtol=0)


def test_gradients_match_finite_differences(device):
    def step(psi, wind):
        return stepped(te.QuasiGeostrophic(5, friction=1e-5, rossby=1e-2, wind=wind), psi, 1)

    wind = torch.tensor(2.0, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(step, (eddies(5).to(device).requires_grad_(), wind))


def test_a_step_reads_no_value():
    assert stepped(te.QuasiGeostrophic(9), torch.empty(3, 9, 9, device="meta"), 1).shape == (
        3,
        9,
        9,
    )


@pytest.mark.parametrize("name", ["size", "froude", "dt"])
def test_a_bad_setting_is_named(name):
    with pytest.raises(te.InputError, match=f"{name} is 0"):
        te.QuasiGeostrophic(**{name: 0})
