import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torch_engsf as te


def stepped(model, u, steps, length=None):
    time = torch.zeros((), dtype=torch.float64, device=u.device)
    x = u.reshape(1, -1, u.shape[-1])
    for _ in range(steps):
        x = model.to(u.device)(x, time, time + (length or model.dt))
    return x.reshape(u.shape)


def grid(dim, period=32 * math.pi):
    return period / dim * torch.arange(dim, dtype=torch.float64)


def waves(dim=128):
    x = grid(dim)
    return 0.3 + (x / 2).sin() + (11 * x / 16 + 1).cos() + 0.5 * (x / 16).cos()


@pytest.mark.parametrize("dim", [128, 97])
def test_the_tendency_is_that_of_the_equation(dim, device):
    x, k = grid(dim).to(device), 0.75
    u = 2 * (k * x).sin()
    exact = -u * 2 * k * (k * x).cos() + k**2 * u - k**4 * u
    found = te.KuramotoSivashinsky(dim).to(device).tendency(u[None, None], x.new_zeros(()))
    torch.testing.assert_close(found[0, 0], exact, atol=1e-10, rtol=0)


def test_steps_converge_at_fourth_order_to_another_solvers_answer(device):
    k = np.r_[0:64, 0, -63:0] / 16

    def tendency(_, u):
        return np.fft.ifft((k**2 - k**4) * np.fft.fft(u) - 0.5j * k * np.fft.fft(u * u)).real

    exact = solve_ivp(tendency, (0, 2), waves().numpy(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    ends = [stepped(te.KuramotoSivashinsky(), waves().to(device), n, 2 / n) for n in (4, 64, 128)]
    usual, coarse, fine = (np.abs(end.cpu().numpy() - exact).max() for end in ends)
    assert usual < 0.05
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(("dim", "period"), [(128, 32 * math.pi), (33, 22.0)])
def test_a_small_wave_grows_at_its_linear_rate(dim, period, device):
    k = 2 * math.pi / period * torch.tensor([[1.0], [3.0], [5.0], [11.0], [16.0]]).double()
    u = (1e-9 * (k * grid(dim, period)).cos()).to(device)
    found = stepped(te.KuramotoSivashinsky(dim, period), u, 2)
    torch.testing.assert_close(found, (k**2 - k**4).exp().to(device) * u, atol=1e-17, rtol=0)


def test_the_mean_and_the_nyquist_mode_are_conserved_through_chaos(device):
    zigzag = (-1.0) ** torch.arange(128, dtype=torch.float64, device=device)
    u = stepped(te.KuramotoSivashinsky(), waves().to(device) + 0.01 * zigzag, 200)
    assert 0.8 < u.std() < 2
    assert u.mean().item() == pytest.approx(0.3, abs=1e-12)
    assert (u * zigzag).mean().item() == pytest.approx(0.01, abs=1e-12)


def test_advection_conserves_energy(device):
    u, model = waves().to(device)[None, None], te.KuramotoSivashinsky().to(device)
    advection = model.tendency(u, u.new_zeros(())) + model.tendency(-u, u.new_zeros(()))
    assert advection.norm() > 1
    assert (u * advection).sum().abs() < 1e-10


def test_float32_agrees_with_float64_even_in_a_tiny_step(device):
    for length in (0.5, 1e-6):
        single = stepped(te.KuramotoSivashinsky(), waves().float().to(device), 4, length)
        double = stepped(te.KuramotoSivashinsky(), waves().to(device), 4, length)
        torch.testing.assert_close(single, double.float(), atol=1e-5, rtol=0)


def test_irregular_times_lie_on_the_same_trajectory(device):
    prior = te.Gaussian(waves().to(device), 0.0)
    model = te.StateSpaceModel(te.KuramotoSivashinsky(dt=0.1), te.Observation(), prior).to(device)
    regular, irregular = (te.simulate(model, times)[0] for times in ([2.0], [0.03, 0.77, 2.0]))
    torch.testing.assert_close(irregular[:, -1], regular[:, -1], atol=1e-4, rtol=0)


def test_gradients_match_finite_differences(device):
    u = torch.linspace(-1, 2, 8, dtype=torch.float64, device=device).sin().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: stepped(te.KuramotoSivashinsky(8, 15.0), u, 1), u)


def test_a_step_reads_no_value():
    assert stepped(te.KuramotoSivashinsky(), torch.empty(3, 128, device="meta"), 1).shape == (
        3,
        128,
    )


@pytest.mark.parametrize("name", ["dim", "period", "dt"])
def test_a_bad_setting_is_named(name):
    with pytest.raises(te.InputError, match=f"{name} is 0"):
        te.KuramotoSivashinsky(**{name: 0})
