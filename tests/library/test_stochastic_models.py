"""Noise in continuous time, and noise that depends on the state, against closed forms."""

import numpy as np
import pytest
import torch
from library_cases import assert_close, assert_unbiased, model_of, no_filter_warnings, to_numpy
from scipy import integrate, linalg, stats
from test_device_readiness import waits

import torch_engsf as te

pytestmark = no_filter_warnings

SPRING, GUSTS = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.diag([0.0, 0.8])
TIMES, Y = np.array([0.0, 0.3, 0.31, 1.7, 2.5]), np.array([0.8, 1.1, np.nan, -0.9, 0.2])


def name_of(value):
    return type(value).__name__


def spring(x, t):
    return x @ x.new_tensor(SPRING).T


def draws_at(time, dynamics, start, device, runs=20000, **options):
    model = model_of(dynamics, te.Observation(), start, 0.0, device, **options)
    return to_numpy(te.simulate(model, [time], batch=runs)[0][:, 0])


def integral(matrix, noise, gap):
    def integrand(s):
        return linalg.expm(matrix * s) @ noise @ linalg.expm(matrix * s).T

    return integrate.quad_vec(integrand, 0, gap, epsabs=1e-14, epsrel=1e-12)[0]


def exact_spring():
    """The last mean and covariance, and the log-likelihood of `Y`."""
    mean, cov, log_likelihood = np.array([1.0, 0.0]), np.eye(2), 0.0
    for gap, y in zip(np.diff(TIMES, prepend=0.0), Y, strict=True):
        F = linalg.expm(SPRING * gap)
        mean, cov = F @ mean, F @ cov @ F.T + integral(SPRING, GUSTS, gap)
        if not np.isnan(y):
            S = cov[0, 0] + 0.5
            log_likelihood += stats.norm.logpdf(y, mean[0], S**0.5)
            mean, cov = mean + cov[0] * (y - mean[0]) / S, cov - np.outer(cov[0], cov[0]) / S
    return mean, cov, log_likelihood


def filter_spring(dynamics, filter, device, **options):
    model = model_of(dynamics, te.Observation([0], 0.5), [1.0, 0.0], 1.0, device)
    return te.assimilate(model, filter, Y, TIMES, **options)


@pytest.mark.parametrize(
    "dynamics",
    [
        te.ODE(lambda x, t: -x, 0.5, noise=1.0),
        te.SDE(lambda x, t: -x, lambda x, t: 1.0, 0.5),
        te.LinearODE(-1.0, 1.0),
    ],
    ids=name_of,
)
def test_ornstein_uhlenbeck_at_a_long_step(dynamics, device):
    x = draws_at(2.0, dynamics, [3.0], device) - 3 * np.exp(-2)
    assert_unbiased(np.c_[x, x**2], [0, (1 - np.exp(-4)) / 2], bias=1e-3)


def test_noise_on_a_velocity_reaches_the_position_within_one_step(device):
    dynamics = te.ODE(lambda x, t: x.flip(-1) * x.new_tensor([1, 0]), 1.0, noise=[0.0, 1.0])
    x = draws_at(1.0, dynamics, [0.0, 0.0], device)
    assert_unbiased(x[:, None] * x[..., None], [[1 / 3, 1 / 2], [1 / 2, 1]])


def test_a_curved_drift_and_a_growing_noise_are_right_within_one_step(device):
    def integral_of_square(x, t):
        return torch.stack([0 * x[..., 0], x[..., 0] ** 2], dim=-1)

    curved = draws_at(1.0, te.ODE(integral_of_square, 1.0, [1.0, 0.0]), [0.0, 0.0], device)
    growing = draws_at(1.0, te.ODE(lambda x, t: 0 * x, 1.0, lambda t: t), [0.0], device)
    assert_unbiased(np.c_[curved[:, 1], growing**2], [0.5, 0.5])


def test_a_saved_runs_ode_adds_its_noise_after_the_step(device):
    dynamics = te.ODE(lambda x, t: 4 * x * (1 - x * x), 0.01, 0.49)
    dynamics.noise_after_step = True
    ours, released = (draws_at(0.1, d, [0.5], device, 3) for d in (dynamics, te.DoubleWell()))
    assert_close(ours, released)


def test_geometric_brownian_motion_is_itos(device):
    dynamics = te.SDE(lambda x, t: 0.5 * x, lambda x, t: 0.4 * x, 0.05)
    x = draws_at(1.0, dynamics, [1.0], device)
    assert_unbiased(np.c_[x, x**2, np.log(x)], [np.exp(0.5), np.exp(1.16), 0.42], bias=3e-3)


def test_a_factor_mixes_its_noises(device):
    factor = torch.tensor([[1.0, 0.5, 0.0], [-1.0, 0.0, 2.0]])
    dynamics = te.SDE(lambda x, t: 0 * x, lambda x, t: factor.expand(*x.shape, 3), 0.4)
    x = draws_at(1.0, dynamics, [0.0, 0.0], device)
    assert_unbiased(x[:, None] * x[..., None], factor @ factor.T)


def test_noise_takes_no_stage_outside_the_bounds(device):
    dynamics = te.SDE(lambda x, t: 0.1 - x * x.sqrt(), lambda x, t: x.sqrt(), 0.1)
    assert draws_at(1.0, dynamics, [0.01], device, 100, bounds=(0, None)).min() >= 0


@pytest.mark.parametrize("wrap", [lambda fn: fn, te.NumPyFunction], ids=["torch", "numpy"])
def test_a_random_map_gets_new_normals_in_each_step(wrap, device):
    dynamics = te.RandomMap(wrap(lambda x, t, e: x * (1 + 0.5 * e[..., :1]) + e[..., 1:]), 2)
    x = draws_at(2.0, dynamics, [1.0], device)
    assert_unbiased(np.c_[x, x**2], [1, 1.25 * 2.25 + 1])
    assert (draws_at(2.0, dynamics, [1.0], device, runs=2) == x[:2]).all()


def test_kalman_is_exact_at_irregular_times(device):
    result = filter_spring(te.LinearODE(SPRING, GUSTS), te.Kalman(), device)
    ours = result.state.mean, result.state.covariance, result.log_likelihood
    for values, expected in zip(ours, exact_spring(), strict=True):
        assert_close(values[0], expected)


@pytest.mark.parametrize("filter", [te.EnKF(), te.IteratedEnGSF(inflation=1.0)], ids=name_of)
@pytest.mark.parametrize(
    "dynamics",
    [
        te.LinearODE(SPRING, GUSTS),
        te.ODE(spring, 0.35, GUSTS),
        te.SDE(spring, lambda x, t: x.new_tensor([[[[0.0], [0.8**0.5]]]]), 0.35),
    ],
    ids=name_of,
)
def test_ensembles_tend_to_kalman_at_irregular_times(dynamics, filter, device):
    state = filter_spring(dynamics, filter, device, members=300, batch=10).state
    mean, cov, _ = exact_spring()
    assert_unbiased(state.mean, mean, bias=0.01)
    assert_unbiased(state.covariance, cov, bias=0.01)


@pytest.mark.parametrize(
    ("matrix", "gap"),
    [(np.array([[-1e4, 1e4], [0.0, -0.01]]), 5e3), (SPRING, 1e6), (np.diag([-3.0, -1e-2]), 5e3)],
    ids=["stiff", "long", "diagonal"],
)
def test_a_long_gap_reaches_the_stationary_covariance(matrix, gap, device):
    noise = np.array([[1.0, 0.5], [0.5, 1.0]])
    given = matrix if matrix[0, 1] else matrix.diagonal()
    model = model_of(te.LinearODE(given, noise), te.Observation(), [1.0, 1.0], 1.0, device)
    state = te.forecast(model, te.Kalman(), te.initial_state(model, te.Kalman()), gap)
    assert_close(state.covariance[0], linalg.solve_continuous_lyapunov(matrix, -noise), 1e-8)


def test_each_run_and_each_gap_may_have_its_own_matrix(device):
    rates = te.Schedule([0, 0.5], [[[[-1.0]], [[0.0]]], [[[2.0]], [[-3.0]]]])
    model = model_of(te.LinearODE(rates), te.Observation(), [1.0], 0.0, device)
    truth, _ = te.simulate(model, [0.5, 1.5], batch=2)
    assert_close(truth[..., 0].log(), [[-0.5, 1.5], [0, -3]])


@pytest.mark.parametrize(
    ("dynamics", "filter"),
    [
        (lambda a, s: te.LinearODE(a * a.new_tensor(SPRING), s * s.new_tensor(GUSTS)), te.Kalman()),
        (lambda a, s: te.LinearODE(a * a.new_tensor(SPRING), s * s.new_tensor(GUSTS)), te.EnKF()),
        (lambda a, s: te.LinearODE(a - 1, s), te.Kalman()),
        (lambda a, s: te.SDE(lambda x, t: -a * x, lambda x, t: s * x.cos(), 1.0), te.EnKF()),
        (lambda a, s: te.RandomMap(lambda x, t, e: a * x * (s * e).exp(), 1, 0.3), te.EnKF()),
    ],
)
def test_gradients_match_finite_differences(dynamics, filter, device):
    def log_likelihood(numbers):
        model = model_of(dynamics(*numbers), te.Observation([0]), [1.0, 0.0], 1.0, device)
        return te.assimilate(model, filter, [1.0, 0.5], [0.3, 0.9], members=5).log_likelihood

    numbers = torch.tensor([1.0, 0.4], dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(log_likelihood, numbers)


@pytest.mark.parametrize(
    "dynamics",
    [
        te.LinearODE(SPRING, GUSTS),
        te.ODE(lambda x, t: -x, 0.1, 1.0),
        te.SDE(lambda x, t: -x, lambda x, t: x.unsqueeze(-1), 0.1),
        te.RandomMap(lambda x, t, e: x * e, 1),
    ],
    ids=name_of,
)
def test_a_cycle_stays_on_the_device(dynamics):
    assert not waits(model_of(dynamics, te.Observation(), [0, 0], 1.0, "meta"), te.EnKF())
