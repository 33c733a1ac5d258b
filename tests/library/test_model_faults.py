"""Unstable steps, reused or uncontrolled noise, and priors that know next to nothing."""

import numpy as np
import pytest
import torch
from exact_kalman import PLAIN
from library_cases import assert_close, assert_unbiased, model_of, no_filter_warnings

import torch_engsf as te

pytestmark = no_filter_warnings


def linear(matrix):
    return lambda x, t: x @ x.new_tensor(matrix).T


def free_run(dynamics, mean, cov, device, dtype=torch.float64, **options):
    model = model_of(dynamics, te.Observation(), mean, cov, device, dtype, **options)
    y = torch.full((2, len(mean)), torch.nan, dtype=dtype)
    return te.assimilate(model, te.EnKF(), y, dynamics.dt * np.array([2, 4]), members=20)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("fn", "mean", "bounds"),
    [
        (lambda x, t: -100 * (x - 0.3), [0.5], (0, 1)),
        (lambda x, t: -30 * (x - 0.3), [0.5], None),
        (linear([[0, 1e6], [-1.6e-3, 0]]), [0.0, 0.0], None),
        (linear(np.diag([-1.0] * 49 + [-40.0])), [1.0] * 50, None),
        (lambda x, t: -200 * t * x, [0.5], None),
    ],
    ids=["bounded", "just beyond", "oscillating", "one of many", "only later"],
)
def test_an_unstable_step_gives_one_warning(fn, mean, bounds, dtype, device):
    with pytest.warns(te.FilterWarning, match=r"unstable.*dt below") as caught:
        free_run(te.ODE(fn, 0.1), mean, 0.01, device, dtype, bounds=bounds)
    assert len(caught) == 1


def test_simulate_and_forecast_warn_too(device):
    model = model_of(te.Lorenz63(dt=0.2), te.Observation(), [1, 1, 1], 0.1, device)
    with pytest.warns(te.FilterWarning, match="unstable"):
        te.simulate(model, [0.2])
    with pytest.warns(te.FilterWarning, match="unstable"):
        te.forecast(model, te.EnKF(), te.initial_state(model, te.EnKF()), 0.2)
    te.simulate(model, [0.02, 0.04])  # the steps that are taken are what counts


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("dynamics", "mean", "cov"),
    [
        (te.Lorenz95(dt=0.05), [2.0] * 40, 13.0),
        (te.Lorenz63(dt=0.05), [1.5, -1.5, 25.0], 60.0),
        (te.DoubleWell(0.05), [0.0], 1.0),
        (te.ODE(lambda x, t: -26 * x, 0.1), [1.0], 1.0),
        (te.ODE(linear([[0, 1e6], [-1e-4, -1]]), 0.1), [0.0, 0.0], 1.0),
        (te.ODE(linear(1e3 * np.eye(4, k=1)), 1.0), [0.0] * 4, [0, 0, 0, 1.0]),
        (te.ODE(lambda x, t: -x.sign(), 0.1, 0.1), [0.0], 1.0),
        (te.ODE(lambda x, t: torch.randn_like(x), 0.1), [0.0], 1.0),
    ],
    ids=["lorenz95", "lorenz63", "well", "just within", "units", "chain", "friction", "random"],
)
def test_a_stable_step_gives_none(dynamics, mean, cov, dtype, device):
    assert free_run(dynamics, mean, cov, device, dtype).mean.isfinite().all()


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, t: x + torch.randn_like(x),
        lambda x, t: 1 + x * torch.rand_like(x),
        te.NumPyFunction(lambda x, t: np.random.default_rng().normal(x)),
    ],
    ids=["torch", "silent at first", "numpy"],
)
def test_a_model_that_draws_its_own_noise_cannot_be_replayed(fn, device):
    model = model_of(te.Map(fn), te.Observation(), [0.0], 0.0, device)
    with pytest.raises(te.InputError, match="RandomMap"):
        te.assimilate(model, te.IteratedEnGSF(), [1.0, 1.0], [1, 2])


@pytest.mark.parametrize("gives_the_time", [True, False])
def test_a_state_rebuilt_in_each_cycle_gets_new_noise(gives_the_time, device):
    members = torch.tensor(np.random.default_rng(0).normal(size=(20, 300, 1)), device=device)
    model = model_of(te.Linear(1.0, 0.1), te.Observation(noise=16.0), [0.0], 1.0, device)
    mean, variance = 0.0, 1.0
    for cycle in range(10):
        state = te.State.from_ensemble(members, time=cycle * gives_the_time)
        state = te.forecast(model, te.EnKF(), state, state.time + 1)
        members = te.analyse(model, te.EnKF(), state, [1.0])[0].ensemble
        gain = (variance + 0.1) / (variance + 16.1)
        mean, variance = mean + gain * (1 - mean), 16 * gain
    assert_unbiased(torch.cat([members.mean(1), members.var(1)], -1), [mean, variance], 0.01)


def test_its_noise_depends_on_neither_units_nor_the_clock_nor_the_batch():
    members = np.random.default_rng(0).normal(size=(2, 40, 3))

    def analysed(members, scale, **options):
        state = te.State.from_ensemble(members * scale, **options)
        sensor = te.Observation([0], scale[0] ** 2)
        return te.analyse(sensor, te.EnKF(), state, [scale[0]])[0].ensemble[-1] / torch.tensor(
            scale
        )

    alone = analysed(members[1], np.array([1e6, 1, 1e-6]), seed=1, time=1.7e9)
    assert_close(alone, analysed(members, np.ones(3)))


@pytest.mark.parametrize(
    ("dtype", "prior", "noise"),
    [(torch.float32, 1e7, 1.0), (torch.float64, 1e10, 1e-6), (torch.float64, 1e18, 1.0)],
)
@pytest.mark.parametrize(("unit", "lag"), [(1.0, 0), (1e6, 0), (1e-6, 2)])
def test_kalman_fits_a_line_from_a_diffuse_prior(dtype, prior, noise, unit, lag, device):
    times = np.arange(1.0, 6.0)
    y = times + noise**0.5 * np.array([2.0, -1, 0, -1, 1])
    dynamics, sensor = te.Linear([[1, unit], [0, 1]]), te.Observation([0], noise)
    model = model_of(dynamics, sensor, [0, 0], [prior, prior / unit**2], device, dtype)
    result = te.assimilate(model, te.Kalman(), torch.tensor(y, dtype=dtype), times, lag=lag)
    error = (noise / 10) ** 0.5
    assert abs(unit * result.mean[0, -1, 1] - np.polyfit(times, y, 1)[0]) < 0.01 * error
    assert abs(unit * result.std[0, -1, 1] - error) < 0.01 * error


def test_kalman_has_a_gradient_at_a_model_noise_of_zero(device):
    def log_likelihood(noise):
        dynamics = te.Linear(PLAIN.F, noise * noise.new_tensor(PLAIN.Q), dt=0.5)
        model = model_of(dynamics, te.Observation(PLAIN.H), PLAIN.mean, PLAIN.cov, device)
        return te.assimilate(model, te.Kalman(), PLAIN.observations(1), PLAIN.times).log_likelihood

    zero = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
    slope = (log_likelihood(zero + 1e-7) - log_likelihood(zero)) / 1e-7
    assert_close(torch.autograd.grad(log_likelihood(zero), zero)[0], slope[0], 1e-5)
