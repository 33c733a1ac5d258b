"""The bandwidth and the inflation that a run finds for itself."""

import numpy as np
import pytest
import torch
from library_cases import assert_close, model_of, random_tensor

import torch_engsf as te


def one_cycle(ensemble, y, filter, operator=None, noise=1.0):
    dim, device = ensemble.shape[-1], ensemble.device
    model = model_of(te.Linear(1.0), te.Observation(operator, noise), np.zeros(dim), 1.0, device)
    return te.assimilate(model, filter, [y], [0.0], state=te.State.from_ensemble(ensemble))


@pytest.mark.parametrize(("members", "dim"), [(20, 40), (200, 40), (200, 1)])
def test_the_bandwidth_goes_to_one_on_a_gaussian_prior(members, dim, device):
    ensemble = random_tensor(100, members, dim, device=device)
    bandwidth = one_cycle(ensemble, [0.0] * dim, te.LocalEnGSF()).history["bandwidth"]
    assert bandwidth.median() == 1
    assert bandwidth.mean() > 0.9


def test_each_run_has_its_own_bandwidth(device):
    gaussian = random_tensor(400, 8, device=device)
    ensemble = torch.stack([gaussian, gaussian.exp()])
    wide, narrow = one_cycle(ensemble, [1.0] * 8, te.LocalEnGSF()).history["bandwidth"]
    assert wide > 0.7
    assert_close(narrow, 400**-0.38)


@pytest.mark.parametrize(
    "settings", [{}, {"bandwidth": 0.15}, {"bandwidth": 0.15, "square_root": True}]
)
def test_the_mixture_finds_a_curved_mean_that_the_enkf_misses(settings, device):
    x = random_tensor(32, 500, 1, device=device)
    parabola = torch.cat([x, x**2], dim=-1)
    exact = 0.01 / 1.01  # E[x² | y = 0] for R = 0.01; the best line gives 1
    mixture, line = (
        one_cycle(parabola, [0.0], filter, operator=[0], noise=0.01).mean[:, 0, 1].mean()
        for filter in (te.LocalEnGSF(**settings), te.EnKF())
    )
    assert abs(mixture - exact) < 0.3 * abs(line - exact)


@pytest.mark.parametrize("radius", [None, 1.5])
def test_on_a_gaussian_forecast_it_is_the_square_root_filter(radius, device):
    ensemble, y = random_tensor(20, 30, 9, device=device), [1.0] * 9
    mixture = one_cycle(ensemble, y, te.LocalEnGSF(radius, inflation=1.0))
    letkf, is_gaussian = one_cycle(ensemble, y, te.LETKF(radius)), mixture.history["bandwidth"] == 1
    assert is_gaussian.sum() >= 12
    assert_close(mixture.mean[is_gaussian], letkf.mean[is_gaussian])
    assert_close(mixture.std[is_gaussian], letkf.std[is_gaussian])


def test_the_spread_follows_the_observation_as_the_exact_posteriors_does(device):
    """Two modes: a reading between them leaves both, and one beyond them leaves one."""
    draws = random_tensor(2, 16, 2000, 1, device=device)
    ensemble, grid = 2 * draws[0].sign() + 0.5 * draws[1], np.linspace(-8, 8, 1601)
    for y in (0.0, 2.0):
        density = np.exp(-2 * (np.abs(grid) - 2) ** 2 - 0.5 * (grid - y) ** 2)
        exact = np.sqrt(np.cov(grid, aweights=density, ddof=0))
        mixture, kalman = (
            one_cycle(ensemble, [y], filter).std.mean().item()
            for filter in (te.LocalEnGSF(inflation=1.0), te.ETKF())
        )
        assert abs(mixture - exact) < 0.6 * abs(kalman - exact)


def test_many_observations_in_a_domain_do_not_put_it_behind_the_square_root_filter(device):
    truth, *members = random_tensor(61, 200, 30, device=device).mul(0.6).exp()
    y = truth + 0.5 * random_tensor(200, 30, device=device, seed=1)
    model = model_of(te.Linear(1.0), te.Observation(noise=0.25), np.zeros(30), 1.0, device)
    state = te.State.from_ensemble(torch.stack(members, dim=1))
    mixture, etkf, narrow = (
        (te.analyse(model, filter, state, y)[1].mean - truth).square().mean()
        for filter in (te.LocalEnGSF(), te.ETKF(), te.LocalEnGSF(bandwidth=60**-0.38))
    )
    assert mixture < 1.05 * etkf
    assert narrow > 1.2 * etkf


def test_a_bandwidth_of_one_is_the_local_enkf(device):
    ensemble, y = random_tensor(2, 12, 9, device=device).exp(), [1.0] * 9
    mixture = one_cycle(ensemble, y, te.LocalEnGSF(1.5, bandwidth=1.0, inflation=1.0))
    assert_close(mixture.state.ensemble, one_cycle(ensemble, y, te.EnKF(radius=1.5)).state.ensemble)


def test_in_square_root_form_it_has_the_moments_of_the_letkf(device):
    ensemble, y = random_tensor(2, 12, 9, device=device).exp(), [1.0] * 9
    filter = te.LocalEnGSF(1.5, bandwidth=1.0, inflation=1.0, square_root=True)
    mixture, letkf = one_cycle(ensemble, y, filter), one_cycle(ensemble, y, te.LETKF(1.5))
    assert_close(mixture.mean, letkf.mean)
    assert_close(mixture.std, letkf.std)


def test_inflation_makes_up_for_missing_model_noise_in_the_runs_that_lack_it(device):
    def random_walk(noise):
        return model_of(te.Linear(1.0, noise), te.Observation(), np.zeros(6), 1.0, device)

    times = np.arange(1.0, 1001)
    truth, y = te.simulate(random_walk(0.05), times, batch=8)
    believed = random_walk(np.repeat([0.05, 0.001], 4).reshape(8, 1, 1))
    adaptive, plain = (
        te.assimilate(believed, te.ETKF(inflation=i), y, times, members=60, truth=truth).history
        for i in ("adaptive", 1.0)
    )
    # At the optimal gain of 0.2, inflation stands in for that noise at √(0.25 / 0.2).
    right, lacking = adaptive["inflation"][:, 700:].reshape(2, -1).mean(1)
    assert right < 1.04
    assert abs(lacking - 1.118) < 0.04
    optimal = plain["rmse"][:4, 700:].mean()
    assert adaptive["rmse"][4:, 700:].mean() < 1.2 * optimal < plain["rmse"][4:, 700:].mean()


def test_a_run_that_has_lost_track_comes_back(device):
    model = te.StateSpaceModel(
        te.Lorenz95(20), te.Observation(noise=0.5), te.Gaussian(torch.linspace(-4, 8, 20), 0.01)
    ).to(device)
    times = 0.1 * np.arange(1, 81)
    truth, y = te.simulate(model, times, batch=4, initial=torch.linspace(8, -4, 20))
    adaptive, fixed = (
        te.assimilate(model, te.ETKF(inflation=i), y, times, members=24, truth=truth).history[
            "rmse"
        ]
        for i in ("adaptive", 1.01)
    )
    assert adaptive[:, 60:].mean(1).max() < 0.5**0.5 < fixed[:, 60:].mean(1).median()


def test_iterating_costs_the_stated_number_of_forecasts(device):
    calls = []
    dynamics = te.Map(lambda x, t: calls.append(t) or 0.9 * x, noise=0.1)
    model = model_of(dynamics, te.Observation(), [0.0], 1.0, device)
    te.assimilate(model, te.IteratedEnGSF(), [0.1, 0.2, 0.3], [1, 2, 3])
    assert len(calls) == 3 * 4 + 2 * 2  # and at each end two calls, to see that they agree
