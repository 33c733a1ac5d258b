"""The default EnGSF keeps the ensemble's variance; the paper's rules stay as they are."""

import numpy as np
import pytest
import torch
from library_cases import assert_close, model_of, no_filter_warnings, random_tensor, to_numpy

import torch_engsf as te

pytestmark = no_filter_warnings

TIMES = np.arange(1.0, 101)


def two_wells(x, t):
    return torch.cat([1.5 * torch.tanh(2 * x[..., :1]), x[..., 1:]], dim=-1)


@pytest.mark.parametrize(
    ("dynamics", "observed", "noise"),
    [
        (te.Linear([0.9, 1.0], [1.0, 0.0]), 1, 1.0),
        (te.Linear(1.0, [1.0, 0.0]), 1, 0.1),
        (te.Map(two_wells, [0.3, 0.0]), 1, 1.0),
        (te.Linear([0.9, 0.9, 0.9, 1.0], [1.0, 1.0, 1.0, 0.0]), 3, 1.0),
    ],
    ids=["autoregression", "random walk", "two wells", "three sensors"],
)
def test_a_constant_that_nothing_observes_keeps_its_sd(dynamics, observed, noise, device):
    observation = te.Observation(range(observed), noise)
    model = model_of(dynamics, observation, np.zeros(observed + 1), 1.0, device)
    _, y = te.simulate(model, TIMES, batch=16)
    sds = te.assimilate(model, te.EnGSF(), y, TIMES, members=100).std[:, -1, -1]
    assert abs(sds.mean() - 1) < 0.2
    assert (sds - 1).abs().median() < 0.2


def test_the_mixture_has_the_ensembles_covariance_whatever_its_shape(device):
    state = te.State.from_ensemble(random_tensor(200, 3, device=device).exp())
    mixture = te.posterior_mixture(te.Observation(), te.EnGSF(), state, [np.nan] * 3)
    assert_close(mixture.mean, state.mean)
    assert_close(mixture.covariance, state.covariance)
    assert_close(mixture.kernel_covariance, 1.4 * 200**-0.38 * state.covariance)


def test_the_members_have_the_moments_that_are_reported(device):
    state = te.State.from_ensemble(random_tensor(2, 50, 3, device=device).exp())
    state, analysis = te.analyse(te.Observation([0]), te.EnGSF(), state, [1.0])
    assert_close(state.mean, analysis.mean)
    assert_close(state.std, analysis.std)


def test_with_a_fixed_inflation_it_keeps_a_linear_constraint(device):
    parts = random_tensor(60, 2, device=device).exp()
    state = te.State.from_ensemble(torch.cat([parts, 9 - parts.sum(-1, keepdim=True)], dim=-1))
    state, _ = te.analyse(te.Observation([0]), te.EnGSF(inflation=1.02), state, [1.0])
    assert_close(state.ensemble.sum(-1), 9)


@pytest.mark.parametrize(
    ("short", "full"),
    [
        (te.EnGSF("paper"), te.EnGSF("paper", inflation=1.0)),
        (te.EnGSF(0.3), te.EnGSF(0.3, inflation=1.0)),
        (te.EnGSF(kernel_draws=False), te.EnGSF("paper", kernel_draws=False, inflation=1.0)),
    ],
)
def test_the_papers_forms_get_no_inflation_unless_asked(short, full, device):
    model = model_of(te.Linear(1.0, 0.1), te.Observation(), [0.0], 1.0, device)
    first, second = (te.assimilate(model, f, [2.5, 3.5, 4], [1, 2, 3]) for f in (short, full))
    assert np.array_equal(to_numpy(first.state.ensemble), to_numpy(second.state.ensemble))
