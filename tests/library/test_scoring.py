import numpy as np
import pytest
import torch
from exact_kalman import PLAIN
from library_cases import (
    FALSE_ALARM,
    assert_close,
    assert_unbiased,
    linear_model,
    model_of,
    random_tensor,
    ring_model,
    to_numpy,
)
from scipy import integrate, stats

import torch_engsf as te
from torch_engsf._maths.scores import QUANTILE_LEVELS, EmpiricalMarginals, GaussianMarginals


@pytest.mark.parametrize("weighted", [False, True])
def test_crps_and_rank_of_members(weighted, device):
    ensemble, truth = random_tensor(2, 9, 4, device=device), random_tensor(2, 4, device=device) * 2
    weights = (random_tensor(2, 9, device=device, seed=1) * weighted).softmax(-1)
    marginals = EmpiricalMarginals(ensemble, weights if weighted else None)
    x, w, y = to_numpy(ensemble), to_numpy(weights), to_numpy(truth)[:, None]
    to_truth = np.einsum("bi,bim->bm", w, np.abs(x - y))
    between = np.einsum("bi,bj,bijm->bm", w, w, np.abs(x[:, :, None] - x[:, None]))
    for _ in range(2):  # scoring works in place, and must leave the members as they were
        crps, below = marginals.score(truth)
        assert_close(crps, to_truth - between / 2)
        assert_close(below, np.einsum("bi,bim->bm", w, x < y))


def test_quantiles_of_members(device):
    ensemble = random_tensor(2, 31, 3, device=device)
    expected = np.quantile(to_numpy(ensemble), QUANTILE_LEVELS, axis=1, method="hazen")
    assert_close(EmpiricalMarginals(ensemble, None).quantiles(), np.moveaxis(expected, 0, -1))


def test_quantiles_of_weighted_members(device):
    grid = torch.linspace(8, -8, 4001, dtype=torch.float64, device=device)
    marginals = EmpiricalMarginals(grid[None, :, None], (-(grid**2) / 2).softmax(0)[None])
    assert_close(marginals.quantiles()[0, 0], stats.norm.ppf(QUANTILE_LEVELS), 1e-4)


def test_scores_of_a_gaussian(device):
    mean, std, truth = torch.tensor([[[1, 1]], [[2, 0]], [[2.5, 2.5]]], device=device).double()
    marginals, law = GaussianMarginals(mean, std), stats.norm(1, 2)
    left = integrate.quad(lambda u: law.cdf(u) ** 2, -30, 2.5)[0]
    right = integrate.quad(lambda u: law.sf(u) ** 2, 2.5, 30)[0]
    crps, below = marginals.score(truth)
    assert_close(crps[0], [left + right, 1.5], 1e-8)
    assert_close(below[0], [law.cdf(2.5), 1])
    assert_close(marginals.quantiles()[0, 0], law.ppf(QUANTILE_LEVELS))


def test_history_agrees_with_the_kept_members(device):
    model, times = ring_model(device), [0.1, 0.25, 0.3]
    truth, y = te.simulate(model, times, batch=2)
    keep = ("mean", "std", "forecast_mean", "forecast_std", "ensemble", "path")
    result = te.assimilate(model, te.EnKF(), y, times, members=11, truth=truth, keep=keep)
    history, truth = {k: to_numpy(v) for k, v in result.history.items()}, to_numpy(truth)
    members = history["ensemble"]
    assert_close(history["mean"], members.mean(2))
    assert_close(history["std"], members.std(2, ddof=1))
    assert_close(history["ess"], 11)
    for kind in ("", "forecast_"):
        errors = history[f"{kind}mean"] - truth
        assert_close(history[f"{kind}rmse"], np.sqrt((errors**2).mean(-1)))
        assert_close(history[f"{kind}spread"], np.sqrt((history[f"{kind}std"] ** 2).mean(-1)))
    ranks = (members < truth[:, :, None]).sum(2).reshape(2, -1)
    assert_close(history["rank_histogram"], [np.bincount(run, minlength=12) for run in ranks])
    assert history["path"].shape == (2, 6, 8)
    assert_close(history["path"][:, [1, 4, 5]], history["mean"])


def test_the_truth_ranks_evenly_among_members_of_its_own_distribution(device):
    model = model_of(te.Linear(0.0, 1.0), te.Observation(), np.zeros(5), 1.0, device)
    times = np.arange(70.0)  # more cycles than the loop joins at once
    truth, y = te.simulate(model, times, batch=10)
    result = te.assimilate(model, te.EnKF(), y * torch.nan, times, members=6, truth=truth)
    counts = to_numpy(result.history["rank_histogram"])
    assert (counts.sum(1) == 70 * 5).all()
    assert stats.chisquare(counts.sum(0)).pvalue > FALSE_ALARM


def test_the_kalman_filter_is_calibrated_on_simulated_data(device):
    model = linear_model(PLAIN, device)
    truth, y = te.simulate(model, PLAIN.times, batch=1000)
    keep = ("std", "quantiles")
    result = te.assimilate(model, te.Kalman(), y, PLAIN.times, truth=truth, keep=keep)
    below = truth.unsqueeze(-1) < result.history["quantiles"]
    assert_unbiased(below.double().mean((1, 2)), QUANTILE_LEVELS)
    assert_unbiased(result.history["crps"], result.std.mean(-1) / np.sqrt(np.pi))
    assert_unbiased(result.history["rmse"] ** 2, result.history["spread"] ** 2)
