"""Models and filters as ordinary `nn.Module`s."""

import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from exact_kalman import PLAIN, VARYING
from library_cases import (
    assert_close,
    every_ensemble_filter,
    every_filter,
    linear_model,
    make_filter,
    model_of,
    no_filter_warnings,
    random_tensor,
    ring_model,
)
from torch import nn
from torch.utils.data import DataLoader

import torch_engsf as te
from torch_engsf._models.state_space import select_runs

pytestmark = no_filter_warnings

Y = PLAIN.observations(2)


class Residual(nn.Module):
    def __init__(self, seed):
        super().__init__()
        self.layer, self.dtypes = nn.Linear(3, 3), set()
        self.layer.weight.data = 0.1 * random_tensor(3, 3, device="cpu", seed=seed).float()
        self.layer.bias.data.zero_()

    def forward(self, x, t):
        correction = self.layer(x)
        self.dtypes.add(correction.dtype)
        return 0.8 * x + correction


class Estimator(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        size = 1.0 + seed
        self.model = te.StateSpaceModel(
            te.Map(Residual(seed), te.LearnableCovariance(size * PLAIN.Q), dt=0.5),
            te.Observation(PLAIN.H * size, te.LearnableCovariance([size, 2.0]), positions=[0, 1]),
            te.Gaussian(nn.Parameter(torch.full((3,), size)), size * PLAIN.cov),
            positions=te.Positions([0, 1, 2]),
        )
        self.filter = te.LETKF(3.0, inflation=nn.Parameter(torch.tensor(1 + size / 20)))

    def forward(self, y):
        return te.assimilate(self.model, self.filter, y, PLAIN.times, members=20).log_likelihood


def test_training_from_a_data_loader_moves_every_parameter_and_raises_the_likelihood(device):
    network, data = Estimator(seed=1).to(device), torch.tensor(PLAIN.observations(8)).float()
    start, before = copy.deepcopy(network), network(data).mean()
    optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
    for _ in range(3):
        for y in DataLoader(data, batch_size=5):
            optimiser.zero_grad()
            (-network(y.to(device)).mean()).backward()
            optimiser.step()
    assert network(data).mean() > before
    pairs = zip(network.parameters(), start.parameters(), strict=True)
    assert [not torch.equal(*pair) for pair in pairs] == [True] * 7


def test_a_state_dict_carries_the_whole_model(device):
    source, target, file = Estimator(0).to(device), Estimator(1).to(device), io.BytesIO()
    assert not torch.allclose(target(Y), source(Y))
    torch.save(source.state_dict(), file)
    file.seek(0)
    target.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(target(Y), source(Y))


def test_loading_noise_into_a_model_without_any(device):
    target = ring_model(device, noise=0.0)
    target.load_state_dict(ring_model(device, noise=0.3).state_dict())
    assert_close(
        te.simulate(target, [0.1])[0], te.simulate(ring_model(device, noise=0.3), [0.1])[0]
    )


def test_loading_a_schedule_brings_its_times(device):
    target = te.Schedule([0, 1], [0, 0]).to(device)
    target.load_state_dict(te.Schedule([1871, 1900], [5, 7]).state_dict())
    times = torch.tensor([1880, 1900], dtype=torch.float64, device=device)
    assert [target(time).item() for time in times] == [5, 7]


def test_loading_does_not_write_into_the_users_tensors():
    def build(value):
        observation = te.Observation(noise=value, period=value)
        prior = te.Gaussian(value, value)
        return te.StateSpaceModel(te.Linear(value), observation, prior, bounds=(None, value))

    mine = torch.ones(2)
    build(mine).load_state_dict(build(2 * mine).state_dict())
    assert mine.tolist() == [1, 1]


@every_filter
def test_a_deep_copy_of_a_used_model_gives_the_same_result(name, device):
    pair = linear_model(VARYING, device), make_filter(name, device)
    expected = te.assimilate(*pair, Y, PLAIN.times, members=60).mean
    assert torch.equal(
        te.assimilate(*copy.deepcopy(pair), Y, PLAIN.times, members=60).mean, expected
    )


def test_to_sets_the_dtype_and_device_of_a_used_model(device):
    network, y = Estimator().to(device), torch.tensor(Y).float()
    narrow, wide = network(y), network.double()(y)
    assert (narrow.dtype, wide.dtype) == (torch.float32, torch.float64)
    assert_close(narrow, wide, 1e-4)
    assert network.to("meta")(y).is_meta


def test_a_model_first_used_for_inference_can_be_trained(device):
    network = Estimator().to(device)
    with torch.inference_mode():
        expected = network(Y)
    log_likelihood = network(Y)
    log_likelihood.sum().backward()
    assert_close(log_likelihood, expected, 1e-6)


@pytest.mark.parametrize("initial", [2.0, [1e-6, 1e6], PLAIN.cov])
def test_a_learnable_covariance_starts_where_it_is_put_and_stays_positive(initial, device):
    covariance = te.LearnableCovariance(initial).to(device)
    assert_close(covariance(), initial)
    for parameter in covariance.parameters():
        parameter.data -= 5
    value = covariance()
    assert (torch.linalg.eigvalsh(value) if value.ndim == 2 else value).min() > 0


def test_part_of_a_batch_keeps_its_own_parameters(device):
    noise = np.array([1.0, 2.0, 3.0])[:, None, None] * PLAIN.Q
    model = model_of(te.Linear(PLAIN.F, noise), te.Observation(), np.eye(3), 1.0, device)
    part, _ = te.simulate(select_runs(model, slice(1, 3)), [2], seed=1)
    assert_close(part, te.simulate(model, [2])[0][1:])


@every_filter
@pytest.mark.parametrize(("kernels", "tolerance"), [(False, 0), ("auto", 1e-5)])
def test_autocast_does_not_touch_the_librarys_own_arithmetic(name, kernels, tolerance, device):
    """On the kernels it may change the order of a few roundings. bfloat16 would show at 1e-2."""
    model, filter = linear_model(VARYING, device, torch.float32), make_filter(name, device)
    keep = ("mean", "std", "quantiles", "innovation_std", "path")

    def outputs():
        truth, y = te.simulate(model, PLAIN.times, batch=2)
        options = {"members": 60, "truth": truth, "keep": keep, "lag": 1}
        result = te.assimilate(model, filter, y, PLAIN.times, kernels=kernels, **options)
        mixture = te.posterior_mixture(model, te.EnGSF(), result.state, y[:, 0])
        extras = {"covariance": result.state.covariance, "samples": mixture.sample(3)}
        return {**result.history, **extras, "density": mixture.log_prob(truth)}

    expected = outputs()
    with torch.autocast(device.type, torch.bfloat16):
        torch.testing.assert_close(outputs(), expected, rtol=tolerance, atol=tolerance)


@every_ensemble_filter
def test_under_autocast_the_network_runs_in_bfloat16_and_gets_gradients(name, device):
    model, y = Estimator().to(device).model, torch.tensor(Y).float()
    with torch.autocast(device.type, torch.bfloat16):
        result = te.assimilate(model, make_filter(name, device), y, PLAIN.times, members=100)
    result.log_likelihood.sum().backward()
    assert model.dynamics.fn.dtypes == {torch.bfloat16}
    assert result.mean.dtype == result.log_likelihood.dtype == torch.float32
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


def test_a_model_that_an_earlier_release_pickled_gives_its_numbers():
    saved = torch.load(Path(__file__).with_name("pickled_by_format_2.pt"), weights_only=False)
    old = saved["result"]
    new = te.assimilate(saved["model"], saved["filter"], saved["y"], old.times, members=8)
    torch.testing.assert_close(dict(new.history), dict(old.history))
    kept = old.state._tensors()
    torch.testing.assert_close({name: getattr(new.state, name) for name in kept}, kept)
