"""Members that fail are redrawn and counted, and no failure reaches a shared gradient."""

import warnings

import numpy as np
import pytest
import torch
from library_cases import (
    assert_close,
    assert_unbiased,
    consistent_filter,
    every_ensemble_filter,
    every_filter,
    make_filter,
    model_of,
    random_tensor,
    with_one_warning,
)

import torch_engsf as te

TIMES = [1.0, 2.0, 3.0]
Y = np.sin(np.arange(6.0)).reshape(3, 2)

quietly = pytest.mark.filterwarnings("ignore::torch_engsf.FilterWarning")


def spoil(x, members, value=torch.nan):
    """`x` with the last variable of its first `members` members set to `value`."""
    chosen = torch.zeros(x.shape[-2:], dtype=torch.bool, device=x.device)
    chosen[:members, -1] = True
    return x + torch.zeros_like(x).masked_fill(chosen, value)


@every_ensemble_filter
@pytest.mark.parametrize(
    ("where", "value"), [("model", torch.nan), ("model", 1e30), ("operator", -torch.inf)]
)
def test_a_few_failed_members_leave_the_kalman_filters_answer(name, where, value, device):
    def step(x, t):
        return spoil(0.9 * x, 20 * (where == "model" and t == 1), value)

    def observe(x, t):
        return spoil(x, 20 * (where == "operator" and t == 2), value)

    observation = te.Observation(observe, positions=[0, 1])
    model = model_of(te.Map(step, 0.2), observation, np.zeros(2), 1.0, device)
    filter, keep = consistent_filter(name, device), ("mean", "std", "innovation")
    result = with_one_warning(
        "240 members failed",
        lambda: te.assimilate(model, filter, Y, TIMES, members=200, batch=12, keep=keep, lag=1),
    )
    linear = model_of(te.Linear(0.9, 0.2), te.Observation(), np.zeros(2), 1.0, device)
    exact = te.assimilate(linear, te.Kalman(), Y, TIMES, keep=keep, lag=1)
    assert result.history["failed_members"].tolist() == [[0, 20, 0]] * 12
    for series in (*keep, "smoothed_mean", "log_likelihood"):
        assert_unbiased(result.history[series], exact.history[series][0], bias=0.01)


@quietly
@pytest.mark.parametrize(("failed", "failed_at"), [(10, -1), (11, 0)])
def test_a_run_fails_when_over_half_of_its_members_do(failed, failed_at, device):
    dynamics = te.Map(lambda x, t: spoil(x, failed), 0.1)
    model = model_of(dynamics, te.Observation(), np.zeros(2), 1.0, device)
    assert te.assimilate(model, te.EnKF(), Y, TIMES, members=20).failed_at.tolist() == [failed_at]


@pytest.mark.parametrize("filter", [te.SIR(), te.ETKF(), te.EnGSF()], ids=["sir", "etkf", "engsf"])
def test_members_from_an_outside_simulator_may_fail(filter, device):
    members = random_tensor(24, 200, 1, device=device)
    state = te.State.from_ensemble(members).with_ensemble(spoil(members, 3))
    _, analysis = with_one_warning(
        "at most 3 of 200", lambda: te.analyse(te.Observation(), filter, state, [1.0])
    )
    assert_unbiased(analysis.mean, 0.5)
    assert_unbiased(analysis.std**2, 0.5)


@quietly
def test_a_hand_written_loop_redraws_as_assimilate_does(device):
    dynamics = te.Map(lambda x, t: spoil(0.9 * x, 2), 0.1)
    model, filter = model_of(dynamics, te.Observation(), np.zeros(2), 1.0, device), te.ETKF()
    state = te.initial_state(model, filter, members=12)
    for time, y in zip(TIMES, Y, strict=True):
        state = te.forecast(model, filter, state, time)
        assert len(state.ensemble[0].unique(dim=0)) == 12
        state, _ = te.analyse(model, filter, state, y)
    assert_close(state.ensemble, te.assimilate(model, filter, Y, TIMES, members=12).state.ensemble)


def gradients(make_dynamics, filter, device, runs=(0, 2), **options):
    """Of the likelihood and the means of `runs`, by a rate, Q and R that all three runs share."""
    values = torch.tensor([0.8, 0.2, 1.0], dtype=torch.float64, device=device).requires_grad_()
    rate, q, r = values
    model = model_of(make_dynamics(rate, q), te.Observation(noise=r), np.zeros(2), 1.0, device)
    result = te.assimilate(model, filter, Y, TIMES, members=12, batch=3, **options)
    loss = result.log_likelihood[list(runs)].sum() + result.mean[list(runs)].sum()
    return torch.autograd.grad(loss, values)[0], result


def kicks(kick, device):
    return torch.tensor([[0.0], [kick], [0.0]], dtype=torch.float64, device=device).expand(3, 2)


@quietly
@every_filter
def test_a_failed_run_leaves_the_others_gradient(name, device):
    def dynamics(kick):
        return lambda rate, q: te.Linear(
            rate, q, dt=0.5, control=lambda t: torch.where(t >= 1, kicks(kick, device), 0.0)
        )

    filter = make_filter(name, device)
    healthy, _ = gradients(dynamics(0.0), filter, device)
    gradient, result = gradients(dynamics(np.inf), filter, device)
    assert result.failed_at.tolist() == [-1, 1, -1]
    assert result.mean[1, 1:].isnan().all()
    assert_close(gradient, healthy)


@quietly
@pytest.mark.parametrize("checkpoint_every", [None, 2])
def test_so_does_one_that_overflows_within_a_runge_kutta_step(checkpoint_every, device):
    def dynamics(kick):
        growth = kicks(kick, device).unsqueeze(1)
        return lambda rate, q: te.ODE(lambda x, t: rate * (growth * x**3 - x), 0.25, q)

    healthy, _ = gradients(dynamics(0.0), te.EnKF(), device)
    gradient, result = gradients(
        dynamics(1e9), te.EnKF(), device, checkpoint_every=checkpoint_every
    )
    assert result.failed_at.tolist() == [-1, 0, -1]
    assert_close(gradient, healthy)


def test_failed_members_leave_the_gradient_that_differences_give(device):
    def dynamics(shift):
        return lambda rate, q: te.Map(lambda x, t: (rate + shift) * (x + 1).sqrt(), q, dt=0.5)

    with warnings.catch_warnings(action="ignore"):
        gradient, result = gradients(dynamics(0.0), te.EnKF(), device, runs=[0])
        ends = [gradients(dynamics(shift), te.EnKF(), device)[1] for shift in (-1e-6, 1e-6)]
    assert result.history["failed_members"][0].sum() > 0
    low, high = (end.log_likelihood[0] + end.mean[0].sum() for end in ends)
    assert_close(gradient[0], (high - low) / 2e-6, 1e-6)
