"""`IteratedEnGSF` with a window of several cycles, and the model noise that it replays."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_kalman import DENSE, PLAIN, VARYING, kalman_filter, rts_smoother
from library_cases import (
    WIDE,
    assert_close,
    assert_unbiased,
    linear_model,
    model_of,
    no_filter_warnings,
    ring_model,
    to_numpy,
)

import torch_engsf as te

pytestmark = no_filter_warnings

IRREGULAR = np.array([0.0, 0.5, 1.0, 2.5, 3.0])
RING_TIMES = np.array([0.1, 0.3, 0.35, 0.62, 0.8, 1.0])


def with_gaps(y):
    y = y.copy()
    y[..., 1, 0] = y[..., 3, :] = np.nan
    return y


def exact_start(problem, device, members=8):
    """Members with exactly the prior's mean and covariance."""
    white = np.random.default_rng(0).standard_normal((members, len(problem.mean)))
    white = np.linalg.qr(white - white.mean(0))[0] * np.sqrt(members - 1)
    ensemble = problem.mean + white @ np.linalg.cholesky(problem.cov).T
    return te.State.from_ensemble(torch.tensor(ensemble, device=device))


def ring_series(model, batch=2):
    y = te.simulate(model, RING_TIMES, batch=batch)[1].clone()
    y[0, 2] = y[1, 3, 1] = torch.nan
    return y


@pytest.mark.parametrize(
    ("problem", "radius"), [(VARYING, None), (VARYING, WIDE), (DENSE, None)], ids=["", "wide", "R"]
)
@pytest.mark.parametrize(("window", "forecasts"), [(2, None), (2, 2), (3, 7), (4, 3), (9, 4)])
def test_without_noise_it_is_the_kalman_smoother(problem, radius, window, forecasts, device):
    problem = replace(problem, Q=np.zeros((3, 3)), times=IRREGULAR)
    y = with_gaps(problem.observations(1)[0])
    filter = te.IteratedEnGSF(
        radius, window=window, forecasts=forecasts, bandwidth=1.0, inflation=1.0
    ).to(device)
    model, state = linear_model(problem, device), exact_start(problem, device)
    result = te.assimilate(model, filter, y, problem.times, state=state, lag=4)
    filtered, smoothed = kalman_filter(problem, y), rts_smoother(problem, y)
    assert_close(result.mean[0], filtered.mean, 1e-8)
    assert_close(result.state.covariance[0], filtered.cov[-1], 1e-8)
    assert_close(result.history["log_likelihood"][0], filtered.log_likelihood, 1e-8)
    assert_close(result.history["smoothed_mean"][0], smoothed.mean, 1e-8)
    assert_close(result.history["smoothed_std"][0] ** 2, smoothed.cov.diagonal(0, 1, 2), 1e-8)


@pytest.mark.parametrize("inflation", ["adaptive", 1.1])
def test_on_a_linear_model_the_window_changes_nothing(inflation, device):
    problem = replace(PLAIN, Q=np.zeros((3, 3)), times=IRREGULAR)
    y = 4 * with_gaps(problem.observations(1)[0])  # surprising enough to set off any alarm
    model, state = linear_model(problem, device), exact_start(problem, device)
    plain, long = (
        te.assimilate(model, filter.to(device), y, problem.times, state=state)
        for filter in (
            te.ETKF(inflation=inflation),
            te.IteratedEnGSF(window=3, bandwidth=1.0, inflation=inflation),
        )
    )
    assert plain.history["inflation"].max() > 1.05
    # A factor for each variable does not quite commute with the model.
    tolerance = 0.05 if inflation == "adaptive" else 1e-8
    assert_close(long.mean, plain.mean, tolerance)
    assert_close(long.std, plain.std, tolerance)


def assert_conforms(model, filter, y, times, mean, variance):
    result = te.assimilate(model, filter, y, times, members=400, batch=16)
    # A square root filter's variance is low by a few parts in N.
    assert_unbiased(result.mean, mean, bias=0.005)
    assert_unbiased(to_numpy(result.std**2) / to_numpy(variance), 1.0, bias=0.01)
    assert np.sqrt(np.mean((to_numpy(result.mean) - to_numpy(mean)) ** 2)) < 0.15


@pytest.mark.parametrize(("window", "radius"), [(2, None), (3, WIDE)])
def test_with_noise_it_tends_to_the_kalman_filter(window, radius, device):
    problem = replace(VARYING, times=IRREGULAR)
    y = with_gaps(problem.observations(1)[0])
    exact = kalman_filter(problem, y)
    filter = te.IteratedEnGSF(radius, window=window, inflation=1.0).to(device)
    model = linear_model(problem, device)
    assert_conforms(model, filter, y, problem.times, exact.mean, exact.cov.diagonal(0, 1, 2))


def noisy_dynamics(kind, device):
    """Two variables that decay, and the same in a form that `Kalman` takes."""
    factor = torch.tensor([[1.0, 0.0, 0.5], [0.6, 0.7, 0.0]], dtype=torch.float64, device=device)
    one = factor[:, :1]
    return {
        "ode": (te.ODE(lambda x, t: -x, 0.25, noise=1.0), te.LinearODE(-1.0, 1.0)),
        "sde": (te.SDE(lambda x, t: -x, lambda x, t: 1.0, 0.25), te.LinearODE(-1.0, 1.0)),
        "sde_factor": (
            te.SDE(lambda x, t: -x, lambda x, t: one[None, None], 0.25),
            te.LinearODE(-1.0, one @ one.T),
        ),
        "random_map": (
            te.RandomMap(lambda x, t, e: 0.8 * x + e @ factor.T, 3, dt=0.5),
            te.Linear(0.8, factor @ factor.T, dt=0.5),
        ),
    }[kind]


@pytest.mark.parametrize(("window", "radius"), [(1, None), (1, WIDE), (2, WIDE)])
@pytest.mark.parametrize("kind", ["ode", "sde", "sde_factor", "random_map"])
def test_every_kind_of_noise_is_replayed(kind, window, radius, device):
    model, linear = (
        model_of(dynamics, te.Observation([0], 0.3), [1.0, -1.0], 1.0, device)
        for dynamics in noisy_dynamics(kind, device)
    )
    y, times = np.array([[2.0], [-1.0], [0.5]]), [0.5, 1.5, 2.0]
    exact = te.assimilate(linear, te.Kalman(), y, times)
    filter = te.IteratedEnGSF(radius, window=window, forecasts=3, inflation=1.0).to(device)
    assert_conforms(model, filter, y, times, exact.mean[0], exact.std[0] ** 2)


def test_noise_without_a_position_sees_every_observation(device):
    """One draw moves both variables alike, so observing one tells the other, however far."""
    dynamics = te.RandomMap(lambda x, t, e: x + e, 1)
    model = model_of(dynamics, te.Observation([1], 0.01), [0.0, 0.0], 1e-6, device)
    filter = te.IteratedEnGSF(0.1, window=2, bandwidth=1.0, inflation=1.0).to(device)
    result = te.assimilate(model, filter, [[1.0], [3.0]], [1.0, 2.0], members=50)
    assert_close(result.mean[0, :, 0], [1.0, 3.0], 0.05)


@pytest.mark.parametrize("window", [2, 3])
@pytest.mark.parametrize("cut", [1, 2, 4])
def test_a_split_run_equals_a_whole_one(window, cut, device):
    model, filter = ring_model(device), te.IteratedEnGSF(2.0, window=window, forecasts=3).to(device)
    y = ring_series(model)
    whole = te.assimilate(model, filter, y, RING_TIMES, members=10, lag=1)
    head = te.assimilate(model, filter, y[:, :cut], RING_TIMES[:cut], members=10, lag=1)
    file = io.BytesIO()
    torch.save(head.state, file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    tail = te.assimilate(model, filter, y[:, cut:], RING_TIMES[cut:], state=state)
    assert state.held_times == tuple([0.0, *RING_TIMES[: cut - 1]][1 - window :])
    assert_close(torch.cat([head.mean, tail.mean], dim=1), whole.mean)
    assert_close(tail.state.held, whole.state.held)
    assert_close(tail.state.past, whole.state.past)


def test_a_run_depends_on_no_other_and_keeps_its_forecast_in_a_gap(device):
    model, filter = ring_model(device), te.IteratedEnGSF(2.0, window=2).to(device)
    y, keep = ring_series(model), ("mean", "forecast_mean")
    both = te.assimilate(model, filter, y, RING_TIMES, members=10, keep=keep)
    alone = te.assimilate(model, filter, y[1], RING_TIMES, members=10, seed=1)
    assert_close(both.mean[1], alone.mean[0], 1e-8)
    before = te.assimilate(model, filter, y[:, :2], RING_TIMES[:2], members=10).state
    assert_close(both.mean[0, 2], te.forecast(model, filter, before, RING_TIMES[2]).mean[0])


@pytest.mark.parametrize("change", ["members", "forecast", "filter", "noise"])
def test_a_window_that_no_longer_leads_to_the_state_is_dropped(change, device):
    model, filter = ring_model(device), te.IteratedEnGSF(window=2).to(device)
    y = ring_series(model)
    state = te.assimilate(model, filter, y[:, :2], RING_TIMES[:2], members=10).state
    assert state.held is not None
    if change == "members":
        state = state.with_ensemble(state.ensemble + 1)
    elif change == "forecast":
        state = te.forecast(model, filter, state, 0.4)
    elif change == "filter":
        state = te.assimilate(model, te.ETKF(), y[:, 3:4], [0.4], state=state).state
    else:
        model = ring_model(device, noise=0.0)
    carried, afresh = (
        te.assimilate(model, filter, y[:, 4:], RING_TIMES[4:], state=start)
        for start in (state, replace(state, held=None, held_times=()))
    )
    assert_close(carried.mean, afresh.mean)


def test_the_model_sees_only_states_within_the_bounds(device):
    def step(x, t):
        assert x.min() >= 0
        return x.sqrt() + 0.1

    observation = te.Observation(noise=0.01)
    model = model_of(te.Map(step, noise=0.1), observation, [0.3], 0.2, device, bounds=(0.0, None))
    filter = te.IteratedEnGSF(window=3).to(device)
    result = te.assimilate(model, filter, [-0.2] * 5, range(1, 6), members=30, lag=2)
    assert result.state.ensemble.min() == 0 and result.history["smoothed_mean"].min() >= 0


@pytest.mark.parametrize("radius", [None, 2.0])
def test_gradients_match_finite_differences(radius, device):
    y = 2 * ring_series(ring_model(device))[:, 1:4]  # far enough off to be widened for
    filter = te.IteratedEnGSF(radius, window=2, forecasts=3).to(device)

    def loss(forcing, **options):
        model = ring_model(device, forcing=forcing)
        result = te.assimilate(model, filter, y, RING_TIMES[1:4] - 0.2, members=10, **options)
        return result.log_likelihood.sum() + result.mean.square().sum()

    forcing = torch.tensor(8.0, dtype=torch.float64, device=device, requires_grad=True)
    slope = (loss(8.0 + 1e-6) - loss(8.0 - 1e-6)) / 2e-6
    for options in ({}, {"checkpoint_every": 2}):
        assert_close(torch.autograd.grad(loss(forcing, **options), forcing)[0], slope, 1e-5)


def test_a_normal_likelihood_is_an_observation(device):
    normal = te.Likelihood(lambda x, t: torch.distributions.Normal(x, 0.5), positions=range(6))
    models = [
        model_of(te.Lorenz95(6, noise=0.1), observation, np.full(6, 2.0), 1.0, device)
        for observation in (te.Observation(noise=0.25), normal)
    ]
    y, filter = 3 * ring_series(models[0]), te.IteratedEnGSF(2.0, window=2).to(device)
    with pytest.warns(te.FilterWarning, match="is lost"):  # the data are three times too large
        first, second = (te.assimilate(own, filter, y, RING_TIMES, members=10) for own in models)
    assert_close(second.mean, first.mean, 1e-8)
    assert_close(second.state.held, first.state.held, 1e-8)


@pytest.mark.parametrize(
    ("window", "forecasts", "count"),
    [(1, None, 4), (2, None, 13), (2, 10, 18), (3, 7, 19), (2, 1, 1)],
)
def test_the_stated_cost_is_what_the_model_is_asked_for(window, forecasts, count, device):
    calls = []

    def step(x, t):
        calls.append(t)
        return x.sin()

    model = model_of(te.Map(step), te.Observation(), [0.3], 1.0, device)
    filter = te.IteratedEnGSF(window=window, forecasts=forecasts).to(device)
    state, spent = te.assimilate(model, filter, [0.1] * 3, [1, 2, 3], members=5).state, []
    for cycles in (1, 2):  # the difference leaves out the calls that check the model
        calls.clear()
        te.assimilate(model, filter, [0.1] * cycles, [4, 5][:cycles], state=state)
        spent.append(len(calls))
    assert spent[1] - spent[0] == filter.cycle_forecasts == count


@pytest.mark.parametrize("window", [0, 1.5, "all"])
def test_a_bad_window_is_refused(window):
    with pytest.raises(te.InputError, match="window is"):
        te.IteratedEnGSF(window=window)
