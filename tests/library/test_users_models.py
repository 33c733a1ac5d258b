"""Situations that trip people up. Controls and varying Q, R and H are in the conformance suite."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_kalman import DT, PLAIN, LinearProblem, kalman_filter
from library_cases import (
    assert_close,
    assert_unbiased,
    consistent_filter,
    every_ensemble_filter,
    every_filter,
    ignore_collapse,
    linear_model,
    make_filter,
    model_of,
    ring_model,
    to_numpy,
)
from scipy import stats

import torch_engsf as te

Y = PLAIN.observations(1)[0]


def test_sensors_of_different_sizes_at_different_times(device):
    y = Y.copy()
    y[0, 1] = y[2, 0] = np.nan
    model, filter = linear_model(PLAIN, device), te.Kalman()
    state, log_likelihood = te.initial_state(model, filter), 0.0
    for time, values in zip(PLAIN.times, y, strict=True):
        state = te.forecast(model, filter, state, time)
        for seen in np.flatnonzero(~np.isnan(values))[:, None]:
            sensor = te.Observation(PLAIN.H[seen], PLAIN.R[seen, seen])
            state, analysis = te.analyse(sensor, filter, state, values[seen])
            log_likelihood += analysis.log_likelihood.item()
    exact = kalman_filter(PLAIN, y)
    assert_close(state.mean[0], exact.mean[-1])
    assert_close(state.covariance[0], exact.cov[-1])
    assert_close(log_likelihood, exact.log_likelihood.sum())


@every_ensemble_filter
def test_a_numpy_model_equals_the_same_model_in_torch(name, device):
    def step(x, t):
        assert isinstance(x, np.ndarray) and isinstance(t, float)
        x[:] = x @ PLAIN.F.T  # in place, as such code often is
        return x

    sensor = te.NumPyFunction(lambda x, t: x @ PLAIN.H.T)
    observation = te.Observation(sensor, PLAIN.R, positions=[0, 1])
    dynamics = te.Map(te.NumPyFunction(step), PLAIN.Q, DT)
    results = [
        te.assimilate(model, make_filter(name, device), Y, PLAIN.times, members=40)
        for model in (
            model_of(dynamics, observation, PLAIN.mean, PLAIN.cov, device),
            linear_model(PLAIN, device),
        )
    ]
    assert_close(results[0].mean, results[1].mean, 1e-8)


def test_a_model_outside_python(device):
    problem = replace(PLAIN, Q=np.zeros((3, 3)))
    members = np.random.default_rng(0).multivariate_normal(PLAIN.mean, PLAIN.cov, 10)
    exact = kalman_filter(replace(problem, mean=members.mean(0), cov=np.cov(members.T)), Y)
    state = te.State.from_ensemble(torch.tensor(members, device=device))
    for time, y in zip(PLAIN.times, Y, strict=True):
        transition = np.linalg.matrix_power(PLAIN.F, round((time - state.time) / DT))
        state = state.with_ensemble(to_numpy(state.ensemble[0]) @ transition.T, time)
        state, _ = te.analyse(te.Observation(PLAIN.H, PLAIN.R), te.ETKF(), state, y)
    assert_close(state.mean[0], exact.mean[-1])
    assert_close(state.covariance[0], exact.cov[-1])


def test_a_function_that_writes_into_its_argument_harms_nothing(device):
    def mean(function):
        model = model_of(te.ODE(function, 0.25), te.Observation(function), [0, 1], 1.0, device)
        return te.assimilate(model, te.ETKF(), Y, PLAIN.times, members=5).mean

    assert_close(mean(lambda x, t: x.mul_(-0.5)), mean(lambda x, t: -0.5 * x))


@every_ensemble_filter
@pytest.mark.parametrize("inflation", [1.3, "adaptive"])
def test_nothing_observed_changes_nothing(name, inflation, device):
    model, filter = linear_model(PLAIN, device), make_filter(name, device, inflation=inflation)
    state = te.initial_state(model, filter, members=30, batch=2)
    if filter.uses_weights:
        state = replace(state, log_weights=state.ensemble[..., 0].log_softmax(-1))
    result = te.assimilate(model, filter, [[[np.nan] * 2], [Y[1]]], [1.0], state=state)
    forecast = te.forecast(model, filter, state, 1.0)
    for field in ("ensemble", "log_weights", "inflation"):
        assert_close(getattr(result.state, field)[0], getattr(forecast, field)[0], 1e-13)
    assert_close(result.mean[0, 0], forecast.mean[0])
    assert_close(result.std[0, 0], forecast.std[0])
    assert result.log_likelihood[0] == 0 != result.log_likelihood[1]


@every_ensemble_filter
def test_concentrations_stay_within_their_bounds(name, device):
    def decay(x, t):
        assert (x >= 0).all()
        return 0.5 * x

    dynamics, bounds = te.Map(decay, 0.2, dt=0.5), (0, [np.inf, 0.6])
    model = model_of(dynamics, te.Observation(noise=0.5), [0.1, 0.5], 0.3, device, bounds=bounds)
    filter, y = make_filter(name, device, inflation=1.2), np.tile([-0.5, 1.0], (3, 1))
    keep = ("ensemble", "mean", "quantiles")
    result = te.assimilate(model, filter, y, [1, 2, 3], members=40, keep=keep, lag=1)
    history, truth = result.history, te.simulate(model, [1, 2, 3], batch=20)[0]
    for values in (history["ensemble"], history["mean"], history["smoothed_mean"], truth):
        assert values.min() >= 0 and values[..., 1].max() <= 0.6


@every_ensemble_filter
def test_an_angles_residual_wraps(name, device):
    def filtered(observation, y):
        model = model_of(te.Linear(1.0, 0.01), observation, [3.1, 20.0], 0.04, device)
        return te.assimilate(model, make_filter(name, device), [y], [1], members=40)

    def compass(x, t):
        return torch.stack([torch.atan2(x[..., 0].sin(), x[..., 0].cos()), x[..., 1]], -1)

    angles = te.Observation(compass, [0.1, 50], period=[2 * np.pi, 0], positions=[0, 1])
    wrapped = filtered(angles, [3.3 - 2 * np.pi, 27.0])
    plain = filtered(te.Observation(noise=[0.1, 50]), [3.3, 27.0])
    assert_close(wrapped.mean, plain.mean)
    assert_close(wrapped.log_likelihood, plain.log_likelihood)


@every_filter
def test_scales_that_differ_by_a_million_in_float32(name, device):
    def filtered(scale, dtype):
        s, r = scale[:, None], scale[::2]
        problem = replace(
            PLAIN,
            F=s * PLAIN.F / s.T,
            Q=s * PLAIN.Q * s.T,
            H=r[:, None] * PLAIN.H / s.T,
            R=PLAIN.R * r**2,
            mean=scale * PLAIN.mean,
            cov=s * PLAIN.cov * s.T,
        )
        model, y = linear_model(problem, device, dtype), torch.tensor(Y[:1] * r, dtype=dtype)
        result = te.assimilate(model, make_filter(name, device), y, [1.0], members=40)
        return to_numpy(torch.cat([result.mean, result.std])) / scale

    scaled = filtered(np.array([1e3, 1.0, 1e-3]), torch.float32)
    assert_close(scaled, filtered(np.ones(3), torch.float64), 1e-3)


@every_filter
def test_a_state_near_10000_with_a_spread_of_a_tenth_in_float32(name, device):
    small = 0.01 * np.eye(2)
    problem = LinearProblem(
        *(np.eye(2), small / 4, np.eye(2), small, np.full(2, 1e4), small, PLAIN.times, np.zeros(2))
    )
    y = problem.observations(1)[0].astype(np.float32)
    model, filter = linear_model(problem, device, torch.float32), consistent_filter(name, device)
    result = te.assimilate(model, filter, y, problem.times, members=200, batch=12)
    exact, resolution = kalman_filter(problem, y), np.spacing(np.float32(1e4))
    assert_unbiased(result.mean, exact.mean, bias=resolution)
    assert_unbiased(result.std, np.sqrt(exact.cov.diagonal(axis1=1, axis2=2)), bias=resolution)


@every_filter
@ignore_collapse
def test_an_observation_100_standard_deviations_away(name, device):
    model = model_of(te.Linear(1.0, 0.1), te.Observation(), [0, 0], 1.0, device, torch.float32)
    y = torch.tensor([[0.0, 0.0], [141.0, -141.0], [0.0, 0.0]])
    result = te.assimilate(model, make_filter(name, device), y, [1, 2, 3], members=40)
    assert all(values.isfinite().all() for values in result.history.values())
    assert_close(result.state.log_weights.exp().sum(), 1, 1e-5)
    assert result.mean[0, 1, 0] > result.mean[0, 0, 0]


@every_filter
@ignore_collapse
def test_nearly_exact_observations_in_float32(name, device):
    observation = te.Observation(noise=1e-8)
    model = model_of(te.Linear(1.0, 1.0), observation, np.zeros(6), 1.0, device, torch.float32)
    result = te.assimilate(model, make_filter(name, device), torch.ones(2, 6), [1, 2], members=6)
    assert result.failed_at.tolist() == [-1]


@every_ensemble_filter
def test_a_nonlinear_operator_moves_the_estimate_toward_bayes_rule(name, device):
    observation = te.Observation(lambda x, t: x.exp(), 0.25, positions=[0])
    model = model_of(te.Linear(1.0), observation, [0.0], 0.25, device)
    result = te.assimilate(model, make_filter(name, device), [2.0], [1], members=200, batch=8)
    grid = np.linspace(-4, 4, 2001)
    posterior = stats.norm.pdf(grid, 0, 0.5) * stats.norm.pdf(2.0, np.exp(grid), 0.5)
    mean = np.average(grid, weights=posterior)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=posterior))
    assert mean > std  # so ignoring the observation would fail
    assert abs(result.mean.mean().item() - mean) < std / 2


@pytest.mark.parametrize(
    "filter",
    [te.ETKF(), te.LETKF(2.0), te.EnSRF(radius=2.0), te.LocalEnGSF(2.0, bandwidth=0.7)],
    ids=lambda filter: type(filter).__name__,
)
def test_an_unknown_forcing_is_estimated_with_the_state(filter, device):
    def tendency(state, t):
        x, forcing = state[..., :8], state[..., 8:]
        change = (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing
        return torch.cat([change, torch.zeros_like(forcing)], -1)

    start, times = np.linspace(-2, 4, 8), 0.05 * np.arange(1, 31)
    model = te.StateSpaceModel(
        te.ODE(tendency, 0.05),
        te.Observation(range(8), 0.25),
        te.Gaussian(np.r_[start, 5.0], [0.5] * 8 + [9.0]),
        positions=te.Positions.ring(8, parameters=1),
    ).to(device)
    _, y = te.simulate(model, times, batch=8, initial=np.r_[start, 8.0])
    result = te.assimilate(model, filter, y, times, members=40)
    assert_unbiased(result.mean[:, -1, 8], 8.0)
    assert result.std[:, -1, 8].max() < 0.4


@every_filter
def test_each_run_may_have_its_own_parameters(name, device):
    def filtered(factor, seed):
        matrix = np.asarray(factor)[..., None, None]
        vector = matrix[..., 0]
        model = model_of(
            te.Linear(matrix * PLAIN.F, matrix * PLAIN.Q, DT, control=vector * [1, 0, -1]),
            te.Observation(matrix * PLAIN.H, matrix * [[1.5, 1.0]], positions=[0, 1]),
            vector * PLAIN.mean,
            matrix * PLAIN.cov,
            device,
        )
        settings = {} if make_filter(name, device).is_exact else {"inflation": factor}
        filter = make_filter(name, device, **settings)
        return te.assimilate(model, filter, Y[:2], [0.5, 1.5], members=200, seed=seed)

    together, alone = filtered([0.9, 1.0, 1.1], seed=0), filtered(1.1, seed=2)
    assert_close(together.mean[2], alone.mean[0])
    assert_close(together.log_likelihood[2], alone.log_likelihood[0])


def test_each_run_may_have_its_own_forcing(device):
    together, _ = te.simulate(ring_model(device, forcing=[4.0, 8.0, 12.0]), [0.2])
    alone, _ = te.simulate(ring_model(device, forcing=12.0), [0.2], seed=2)
    assert_close(together[2], alone[0])
