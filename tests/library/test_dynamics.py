import numpy as np
import pytest
import torch
from exact_kalman import PLAIN, SINGULAR
from library_cases import assert_close, assert_unbiased, model_of, to_numpy
from scipy.integrate import solve_ivp

import torch_engsf as te


def lorenz95(t, x):
    return [(x[(j + 1) % 6] - x[j - 2]) * x[j - 1] - x[j] + 8 for j in range(6)]


def lorenz63(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def forced(x, t):
    return torch.sin(5 * t) * x**2


@pytest.mark.parametrize(
    ("dynamics", "tendency", "start"),
    [
        (lambda dt: te.Lorenz95(6, dt=dt), lorenz95, [1.0, -2, 3, 0.5, 6, -1]),
        (lambda dt: te.Lorenz63(dt=dt), lorenz63, [1.5, -1.5, 25]),
        (lambda dt: te.DoubleWell(dt, noise=0.0), lambda t, u: 4 * u - 4 * u**3, [0.3, -1.6]),
        (lambda dt: te.ODE(forced, dt), lambda t, x: np.sin(5 * t) * x**2, [2.0]),
    ],
    ids=["lorenz95", "lorenz63", "double_well", "time-dependent"],
)
def test_runge_kutta_converges_to_scipy_at_fourth_order(dynamics, tendency, start, device):
    exact = solve_ivp(tendency, (0, 0.2), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    def error(dt):
        model = model_of(dynamics(dt), te.Observation(), start, 0.0, device)
        return np.linalg.norm(to_numpy(te.simulate(model, [0.2])[0][0, 0]) - exact)

    coarse, fine = error(0.01), error(0.005)
    assert fine < 1e-5
    assert np.log2(coarse / fine) > 3.6


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [(0.5, 0.5 * np.eye(3)), ([2, 0, 1], np.diag([2, 0, 1])), (SINGULAR.Q, SINGULAR.Q)],
    ids=["scalar", "diagonal", "singular"],
)
def test_noise_is_per_step_for_maps_and_per_unit_time_for_odes(noise, matrix, device):
    for dynamics, time, factor in [
        (te.Map(lambda x, t: x, noise, dt=0.25), 0.75, 3),
        (te.ODE(lambda x, t: 0 * x, 0.25, noise), 0.6, 0.6),
    ]:
        model = model_of(dynamics, te.Observation(noise=PLAIN.cov), np.zeros(3), 0.0, device)
        truth, y = te.simulate(model, [time], batch=4000)
        assert_unbiased(truth.mT @ truth, factor * matrix)
        assert_unbiased((y - truth).mT @ (y - truth), PLAIN.cov)


def test_simulation_from_a_given_state(device):
    model = model_of(te.Linear([2.0, -1.0]), te.Observation([-1]), np.zeros(2), 1.0, device)
    truth, y = te.simulate(model, [0, 2], initial=[[1, 2], [3, 4]])
    assert truth.tolist() == [[[1, 2], [4, 2]], [[3, 4], [12, 4]]]
    assert y.shape == (2, 2, 1)


@pytest.mark.parametrize(
    ("changes", "times", "expected"),
    [
        ([0.0, 0.3, 0.6], [-1.0, 0.29, 0.7 - 0.4, 0.6, 9.0], [0, 0, 1, 2, 2]),
        (torch.tensor([0.0, 0.1, 0.2]), [0.1, 0.2], [1, 2]),
        ([0.0, 5000.0], [4999.0, 4999.95, 5000.0], [0, 0, 1]),
        ([3.0], [0.0, 4.0], [0, 0]),
    ],
    ids=["rounding", "float32", "far apart", "constant"],
)
def test_a_schedule_changes_on_time(changes, times, expected, device):
    schedule = te.Schedule(changes, np.arange(len(changes))).to(device)
    times = torch.tensor(times, dtype=torch.float64, device=device)
    assert_close(torch.stack([schedule(time) for time in times]), expected)


def test_a_coefficient_is_one_number_for_each_run_and_not_for_each_variable(device):
    def truth(forcing):
        model = te.StateSpaceModel(
            te.Lorenz95(4, forcing), te.Observation(), te.Gaussian(torch.arange(4.0), 0.0)
        )
        return te.simulate(model.to(device), [0.1])[0]

    assert torch.equal(truth([6.0, 9.0]), truth(torch.tensor([6.0, 9.0]).reshape(2, 1, 1)))
    with pytest.raises(te.InputError, match="The forcing has 4 values"):
        truth(lambda t: t * torch.ones(4, device=device))
