"""The EnGSF against the paper's equations, written out with explicit matrices."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from library_cases import (
    FALSE_ALARM,
    assert_close,
    assert_unbiased,
    ignore_collapse,
    to_numpy,
    weighted_covariance,
)
from scipy import special, stats

import torch_engsf as te

pytestmark = ignore_collapse


def paper_update(x, weights, H, R, y, bandwidth):
    """Weights, centres, kernel covariance and the log-likelihood."""
    kernel = bandwidth * np.atleast_2d(np.cov(x.T, aweights=weights, bias=True))
    S = H @ kernel @ H.T + R
    K = kernel @ H.T @ np.linalg.inv(S)
    joint = np.log(weights) + stats.multivariate_normal(cov=S).logpdf(y - x @ H.T)
    centres = x + (y - x @ H.T) @ K.T
    return special.softmax(joint), centres, kernel - K @ H @ kernel, special.logsumexp(joint)


def mixture_moments(weights, centres, kernel):
    return weights @ centres, np.cov(centres.T, aweights=weights, bias=True) + kernel


def problem(members, m, n):
    rng = np.random.default_rng(members + n)
    root = rng.standard_normal((n, n))
    x, weights = 2 + rng.standard_normal((members, m)), rng.dirichlet(np.full(members, 5.0))
    H, R = rng.standard_normal((n, m)), root @ root.T + np.eye(n)
    return x, weights, H, R, H @ x.mean(0) + rng.standard_normal(n)


def state_of(x, weights, device, runs=1):
    state = te.State.from_ensemble(torch.tensor(x, device=device).expand(runs, -1, -1))
    return replace(state, log_weights=torch.tensor(np.log(weights), device=device).expand(runs, -1))


@pytest.mark.parametrize(("members", "m", "n"), [(12, 4, 3), (6, 9, 11), (5, 3, 5)])
@pytest.mark.parametrize("rule", ["paper", "silverman", 0.3])
def test_update(members, m, n, rule, device):
    x, weights, H, R, y = problem(members, m, n)
    bandwidth = {
        "paper": members ** (-2 / (m + 2)),
        "silverman": ((4 / (m + 2)) ** (1 / (m + 4)) * members ** (-1 / (m + 4))) ** 2,
    }.get(rule, rule)
    new_weights, centres, kernel, log_likelihood = paper_update(x, weights, H, R, y, bandwidth)
    mean, cov = mixture_moments(new_weights, centres, kernel)

    arguments = te.Observation(H, R).to(device), te.EnGSF(rule), state_of(x, weights, device), y
    mixture, (_, analysis) = te.posterior_mixture(*arguments), te.analyse(*arguments)
    assert_close(mixture.weights[0], new_weights)
    assert_close(mixture.centres[0], centres)
    assert_close(mixture.kernel_covariance[0], kernel)
    assert_close(mixture.mean[0], mean)
    assert_close(mixture.covariance[0], cov)
    assert_close(analysis.mean[0], mean)
    assert_close(analysis.std[0] ** 2, cov.diagonal())
    assert_close(analysis.log_likelihood[0], log_likelihood)
    assert_close(analysis.ess[0], 1 / np.sum(new_weights**2))


def mixture_and_truth(device):
    x, weights, H, R, y = problem(8, 2, 2)
    state = state_of(x, weights, device)
    mixture = te.posterior_mixture(te.Observation(H, R).to(device), te.EnGSF(0.2), state, y)
    return mixture, paper_update(x, weights, H, R, y, 0.2)[:3]


def test_mixture_density(device):
    mixture, (weights, centres, kernel) = mixture_and_truth(device)
    points = np.array([[2.0, 2.0], [0.0, 3.5], [60.0, -40.0]])
    logs = [stats.multivariate_normal(centre, kernel).logpdf(points) for centre in centres]
    expected = special.logsumexp(logs, b=weights[:, None], axis=0)
    for given in (points, points.tolist(), torch.tensor(points[None], device=device)):
        assert_close(mixture.log_prob(given)[0], expected)


def test_mixture_samples(device):
    mixture, (weights, centres, kernel) = mixture_and_truth(device)
    samples, direction = to_numpy(mixture.sample(20000, seed=3)[0]), np.array([1.0, -0.7])
    scale = np.sqrt(direction @ kernel @ direction)

    def cdf(u):
        return stats.norm.cdf(u[:, None], centres @ direction, scale) @ weights

    assert stats.kstest(samples @ direction, cdf).pvalue > FALSE_ALARM
    mean, cov = mixture_moments(weights, centres, kernel)
    assert_unbiased((samples - mean)[:, :, None] * (samples - mean)[:, None], cov)
    assert not torch.equal(mixture.sample(5, seed=3), mixture.sample(5, seed=4))


def test_mixture_refuses_what_it_cannot_do(device):
    mixture, _ = mixture_and_truth(device)
    for shape in [(2,), (4, 3), (5, 4, 2)]:
        with pytest.raises(te.InputError, match="Points have shape"):
            mixture.log_prob(np.zeros(shape))
    with pytest.raises(te.InputError, match="count is"):
        mixture.sample((5,))
    x, weights, H, R, y = problem(3, 4, 2)
    flat = te.posterior_mixture(te.Observation(H, R), te.EnGSF(), state_of(x, weights, device), y)
    with pytest.raises(te.InputError, match="singular"):
        flat.log_prob(x)


def new_members(filter, x, weights, H, R, y, device):
    state = state_of(x, weights, device, runs=400)
    return te.analyse(te.Observation(H, R).to(device), filter, state, y)[0]


def assert_moments(state, mean, cov):
    members = to_numpy(state.ensemble)
    assert_unbiased(members.mean(1), mean)
    # Centring the draws costs a share 1/N of their covariance.
    bias = np.abs(cov).max() / members.shape[1]
    assert_unbiased((members - mean).mT @ (members - mean) / members.shape[1], cov, bias)


def test_kernel_draws_have_the_mixtures_moments(device):
    inputs = problem(100, 3, 2)
    state = new_members(te.EnGSF(0.6), *inputs, device)
    assert_moments(state, *mixture_moments(*paper_update(*inputs, 0.6)[:3]))
    assert_close(state.log_weights.exp(), 1 / 100)


def test_algorithm_2_copies_the_centres(device):
    inputs = problem(30, 3, 2)
    members = to_numpy(new_members(te.EnGSF(0.6, kernel_draws=False), *inputs, device).ensemble)
    weights, centres, _, _ = paper_update(*inputs, 0.6)
    is_copy = np.abs(members[:, :, None] - centres).max(-1) < 1e-10
    assert (is_copy.sum(-1) == 1).all()
    assert (np.abs(is_copy.sum(1) - 30 * weights) < 1).all()


def test_gaussian_resampling_has_the_surviving_kernels_moments(device):
    x, weights, H, R, _ = problem(100, 3, 2)
    x[0] += 12
    inputs = x, weights, H, R, H @ x[0] + 1
    new_weights, centres, kernel, _ = paper_update(*inputs, 0.5)
    assert new_weights[0] > 0.99
    state = new_members(te.EnGSF(0.5, kernel_draws=False), *inputs, device)
    assert_moments(state, centres[0], kernel)


def test_sir_weights_are_the_likelihood(device):
    x, weights, H, R, y = problem(20, 3, 2)
    joint = np.log(weights) + stats.multivariate_normal(cov=R).logpdf(y - x @ H.T)
    observation, prior = te.Observation(H, R).to(device), state_of(x, weights, device)
    state, analysis = te.analyse(observation, te.SIR(threshold=0.0), prior, y)
    assert_close(state.ensemble[0], x)
    assert_close(state.log_weights[0], special.log_softmax(joint))
    assert_close(analysis.log_likelihood[0], special.logsumexp(joint))
    assert_close(state.covariance, weighted_covariance(state.ensemble, state.log_weights))


@pytest.mark.parametrize(("members", "m"), [(40, 2), (6, 8)])
def test_jitter_moves_only_duplicates_by_scotts_bandwidth(members, m, device):
    inputs = problem(members, m, 2)
    plain = to_numpy(new_members(te.SIR(), *inputs, device).ensemble)
    moves = to_numpy(new_members(te.SIR(jitter=0.7), *inputs, device).ensemble) - plain
    repeats = np.pad((plain[:, 1:] == plain[:, :-1]).all(-1), [(0, 0), (1, 0)])
    assert_close(moves[~repeats], 0)
    posterior = new_members(te.SIR(threshold=0.0), *inputs, device)
    cov = weighted_covariance(posterior.ensemble[0], posterior.log_weights[0])
    moves = moves[repeats] / (0.7 * members ** (-1 / (m + 4)))
    assert_unbiased(moves[:, :, None] * moves[:, None], cov)
