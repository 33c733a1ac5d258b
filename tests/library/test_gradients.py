from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_kalman import DT, PLAIN, kalman_filter
from library_cases import (
    SMOOTH_FILTERS,
    assert_close,
    assert_unbiased,
    consistent_filter,
    every_ensemble_filter,
    every_filter,
    make_filter,
    model_of,
    no_filter_warnings,
    random_tensor,
    ring_model,
)
from torch import nn

import torch_engsf as te
from torch_engsf._maths.resampling import SCHEMES

pytestmark = no_filter_warnings

SCALED = ("F", "Q", "H", "R", "mean", "cov")
Y = PLAIN.observations(1)[0]
Y[1, 0] = np.nan


def scaled_model(factors):
    """`PLAIN` with each quantity in `SCALED` multiplied by a row of `factors` `(6, runs)`."""
    F, Q, H, R, mean, cov = (
        factor[:, None, None] * factor.new_tensor(value)
        for factor, value in zip(
            factors,
            (PLAIN.F, PLAIN.Q, PLAIN.H, PLAIN.R.diagonal().copy(), PLAIN.mean, PLAIN.cov),
            strict=True,
        )
    )
    observation = te.Observation(H, R, positions=[0, 1])
    return model_of(te.Linear(F, Q, DT), observation, mean[:, 0], cov, factors.device)


def unit_factors(runs, device):
    return torch.ones(6, runs, dtype=torch.float64, device=device, requires_grad=True)


def exact_gradient(name, step=1e-5):
    problems = [replace(PLAIN, **{name: getattr(PLAIN, name) * (1 + h)}) for h in (step, -step)]
    up, down = (kalman_filter(problem, Y).log_likelihood.sum() for problem in problems)
    return (up - down) / (2 * step)


def assert_gradient_is_kalmans(filter, device):
    factors = unit_factors(24, device)
    result = te.assimilate(scaled_model(factors), filter, Y, PLAIN.times, members=300)
    (gradients,) = torch.autograd.grad(result.log_likelihood.sum(), factors)
    assert_unbiased(gradients.T, [exact_gradient(name) for name in SCALED], bias=1e-7)


@every_filter
def test_the_likelihoods_gradient_averages_to_the_exact_one(name, device):
    assert_gradient_is_kalmans(consistent_filter(name, device), device)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_resampling_scheme_passes_the_gradient_on(scheme, device):
    assert_gradient_is_kalmans(te.SIR(resampling=scheme, threshold=0.8), device)


def settings_of(name, inflation, bandwidth):
    filter = make_filter(name, "cpu")
    if filter.is_exact:
        return {}
    return {"inflation": inflation} | (
        {"bandwidth": bandwidth} if hasattr(filter, "bandwidth") else {}
    )


def assert_passes_gradcheck(function, *inputs):
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, nondet_tol=1e-10)


@pytest.mark.parametrize("name", SMOOTH_FILTERS)
def test_gradcheck_in_every_quantity(name, device):
    def outputs(values):
        filter = make_filter(name, device, **settings_of(name, 1.1 * values[6], 0.6 * values[7]))
        result = te.assimilate(scaled_model(values[:6]), filter, Y[:3], PLAIN.times[:3], members=6)
        return torch.cat([result.log_likelihood, result.mean.flatten(), result.std.flatten()])

    assert_passes_gradcheck(
        outputs, random_tensor(8, 1, device=device).mul(0.1).exp().requires_grad_()
    )


@pytest.mark.parametrize("name", SMOOTH_FILTERS)
@pytest.mark.parametrize("members", [3, 12])
def test_gradcheck_where_eigenvalues_repeat(name, members, device):
    """Nine observations of two variables leave most eigenvalues at 1, in either space."""
    H, y = random_tensor(9, 2, device=device), random_tensor(2, 9, device=device, seed=1)

    def outputs(values):
        observation = te.Observation(values[0] * H, values[1], positions=np.arange(9))
        model = model_of(te.Linear(values[2], values[3]), observation, [0, 1], 1.0, device)
        result = te.assimilate(model, make_filter(name, device), y, [1, 2], members=members)
        return torch.cat([result.log_likelihood, result.mean.flatten(), result.std.flatten()])

    assert_passes_gradcheck(outputs, H.new_tensor([1.0, 0.8, 0.9, 0.3]).requires_grad_())


def test_gradcheck_through_lorenz_rotation_smoothing_and_the_observations(device):
    def outputs(forcing, y):
        model, filter = ring_model(device, forcing=forcing), te.LETKF(2.0, rotate=True)
        result = te.assimilate(model, filter, y, [0.1, 0.2], members=5, lag=1)
        return result.history["smoothed_mean"]

    y = random_tensor(2, 4, device=device).requires_grad_()
    assert_passes_gradcheck(outputs, y.new_tensor(8.0).requires_grad_(), y)


def test_gradcheck_in_dense_noise_with_a_component_missing(device):
    def log_likelihood(root):
        observation = te.Observation(PLAIN.H, root @ root.T)
        model = model_of(te.Linear(PLAIN.F, PLAIN.Q, DT), observation, PLAIN.mean, 1.0, device)
        return te.assimilate(model, te.Kalman(), Y, PLAIN.times).log_likelihood

    root = torch.tensor([[1.0, 0.2], [0.5, 1.0]], dtype=torch.float64, device=device)
    assert_passes_gradcheck(log_likelihood, root.requires_grad_())


@every_ensemble_filter
def test_gradients_reach_everything_and_leave_the_forward_pass_unchanged(name, device):
    factors = unit_factors(2, device)
    settings = settings_of(name, *(nn.Parameter(factors.new_tensor(v)) for v in (1.05, 0.5)))

    def run():
        filter = make_filter(name, device, **settings)
        return te.assimilate(scaled_model(factors), filter, Y, PLAIN.times, members=40)

    result = run()
    for output in (result.log_likelihood, result.mean):
        leaves = [factors, *settings.values()]
        for gradient in torch.autograd.grad(output.sum(), leaves, retain_graph=True):
            assert gradient.isfinite().all() and (gradient.abs() > 1e-8).all()
    with torch.no_grad():
        plain = run()
    assert_close(result.state.ensemble, plain.state.ensemble, 1e-12)
    assert_close(result.log_likelihood, plain.log_likelihood, 1e-12)


@every_filter
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_nan_gradients_at_the_edges(name, dtype, device):
    """Missing values and rows, noise of 0, a variable without spread, and a bandwidth of 1."""
    values = ([0.9, 0.8, 0.7], [0.0, 0.1, 0.0], [1.0, 2.0, 1.0], [1.0, 1.0, 0.0], 1.0, 1.0)
    leaves = F, Q, R, cov, *settings = [
        nn.Parameter(torch.tensor(value, dtype=dtype, device=device)) for value in values
    ]
    model = model_of(te.Linear(F, Q), te.Observation(noise=R), np.ones(3), cov, device, dtype)
    y = torch.tensor([[1, torch.nan, 1], [torch.nan] * 3, [0, 1, torch.nan]], dtype=dtype)
    filter = make_filter(name, device, **settings_of(name, *settings))
    keep = ("mean", "std", "innovation_std")
    result = te.assimilate(model, filter, y, [1, 2, 3], members=30, keep=keep, lag=1)
    loss = sum(series.nansum() for series in result.history.values())
    gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert gradients[0].all()


def saved_bytes_and_gradient(filter, device, **options):
    forcing = torch.tensor(8.0, dtype=torch.float64, device=device, requires_grad=True)
    times, saved = 0.05 * np.arange(1, 7), []
    _, y = te.simulate(ring_model(device), times)

    def note(tensor):
        saved.append(tensor.nbytes)
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        model = ring_model(device, forcing=forcing)
        result = te.assimilate(model, filter, y, times, members=20, **options)
    loss = result.log_likelihood.sum() + result.mean.sum()
    return sum(saved), torch.autograd.grad(loss, forcing)[0]


@every_ensemble_filter
def test_checkpointing_replays_the_same_noise_from_less_memory(name, device):
    filter = make_filter(name, device)
    whole, expected = saved_bytes_and_gradient(filter, device)
    few, gradient = saved_bytes_and_gradient(filter, device, checkpoint_every=4)
    assert_close(gradient, expected)
    assert few < whole / 20


def test_checkpointing_replays_a_networks_dropout(device):
    def gradient(**options):
        rate = torch.tensor(0.9, dtype=torch.float64, device=device, requires_grad=True)
        dynamics = te.Map(lambda x, t: nn.functional.dropout(rate * x, 0.2), dt=DT)
        model = model_of(dynamics, te.Observation(), [0, 1], 1.0, device)
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            result = te.assimilate(model, te.EnKF(), Y, PLAIN.times, members=10, **options)
            return torch.autograd.grad(result.log_likelihood, rate)[0]

    assert_close(gradient(checkpoint_every=2), gradient())


@every_filter
def test_detaching_the_state_truncates_the_gradient(name, device):
    factors, filter = unit_factors(1, device), make_filter(name, device)
    head = te.assimilate(scaled_model(factors), filter, Y[:2], PLAIN.times[:2], members=40)
    head.log_likelihood.backward()  # frees the first window's graph
    tail = te.assimilate(
        scaled_model(factors), filter, Y[2:], PLAIN.times[2:], state=head.state.detach()
    )
    (gradient,) = torch.autograd.grad(tail.log_likelihood, factors)
    assert (gradient.flatten() != 0).tolist() == [True] * 4 + [False] * 2  # the prior is cut off


@every_filter
def test_with_nothing_to_learn_no_graph_is_kept(name, device):
    def forbidden(tensor):
        pytest.fail("a tensor was saved for a backward pass")

    model = scaled_model(unit_factors(1, device).detach())
    with torch.autograd.graph.saved_tensors_hooks(forbidden, forbidden):
        result = te.assimilate(model, make_filter(name, device), Y, PLAIN.times, members=40)
    assert not any(values.requires_grad for values in result.history.values())


def test_a_numpy_function_refuses_to_drop_a_gradient(device):
    mean = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    model = model_of(te.Map(te.NumPyFunction(lambda x, t: x)), te.Observation(), mean, 1.0, device)
    with pytest.raises(te.InputError, match="No gradient"):
        te.assimilate(model, te.EnKF(), Y[:1], [1])
