"""The gain and the Kalman-type updates against literal matrix formulas."""

import numpy as np
import pytest
import torch
from library_cases import assert_close, random_tensor, to_numpy
from scipy import linalg, stats

import torch_engsf as te
from torch_engsf._maths.ensemble import randomly_rotated
from torch_engsf._maths.gain import Gain
from torch_engsf._maths.linalg import cholesky, covariance_root, symmetric_root
from torch_engsf._maths.random import Stream, stream_key

both_spaces = pytest.mark.parametrize("n", [3, 7, 16])  # against 7 members


@both_spaces
def test_gain(n, device):
    tensors = [
        random_tensor(2, *shape, device=device, seed=seed)
        for seed, shape in enumerate([(7, 5), (7, n), (4, n)])
    ]
    gain, innovations = Gain(*tensors[:2]), tensors[2]
    A, Z, d = (to_numpy(tensor[1]) for tensor in tensors)
    S = Z.T @ Z + np.eye(n)
    K = A.T @ Z @ np.linalg.inv(S)
    posterior = A.T @ A - K @ S @ K.T
    whitened, factor = gain.whiten(innovations)[1], gain.posterior_factor()[1]
    log_density = stats.multivariate_normal(cov=S).logpdf(d) + n / 2 * np.log(2 * np.pi)
    assert_close(gain(innovations)[1], d @ K.T)
    assert_close(whitened @ whitened.T, d @ np.linalg.inv(S) @ d.T)
    assert_close(gain.log_density(innovations)[1], log_density)
    assert_close(factor.T @ factor, posterior)
    assert_close(gain.posterior_variance()[1, 0], posterior.diagonal())
    assert_close(gain.symmetric_anomalies()[1], linalg.solve(linalg.sqrtm(np.eye(7) + Z @ Z.T), A))


def analysed(filter, n, device):
    rng = np.random.default_rng(n)
    x, H, y = rng.normal(1, 2, (7, 5)), rng.standard_normal((n, 5)), rng.standard_normal(n)
    variances = rng.uniform(0.5, 2, n)
    state = te.State.from_ensemble(torch.tensor(x, device=device))
    state, analysis = te.analyse(te.Observation(H, variances).to(device), filter, state, y)
    return (x, H, variances, y), state, analysis


@both_spaces
@pytest.mark.parametrize(
    "filter",
    [te.EnKF(), te.ETKF(), te.EnSRF(), te.ETKF(rotate=True), te.EnSRF(rotate=True)],
    ids=["enkf", "etkf", "ensrf", "etkf-rotated", "ensrf-rotated"],
)
def test_update_is_kalmans_on_the_sample_moments(filter, n, device):
    (x, H, variances, y), state, analysis = analysed(filter, n, device)
    mean, P = x.mean(0), np.cov(x.T)
    S = H @ P @ H.T + np.diag(variances)
    K = P @ H.T @ np.linalg.inv(S)
    assert_close(analysis.mean[0], mean + K @ (y - H @ mean))
    assert_close(analysis.log_likelihood[0], stats.multivariate_normal(H @ mean, S).logpdf(y))
    if not isinstance(filter, te.EnKF):
        assert_close(state.covariance[0], P - K @ H @ P)


@both_spaces
def test_ensrf_is_whitaker_and_hamills_loop(n, device):
    (x, H, variances, y), state, _ = analysed(te.EnSRF(), n, device)
    mean, a = x.mean(0), x - x.mean(0)
    for h, r, datum in zip(H, variances, y, strict=True):
        z = a @ h
        total = z @ z / 6 + r
        k = a.T @ z / 6 / total
        mean = mean + k * (datum - h @ mean)
        a = a - np.outer(z, k) / (1 + np.sqrt(r / total))
    assert_close(state.ensemble[0], mean + a)


@pytest.mark.parametrize("kind", [te.EnKF, te.ETKF, te.EnSRF, te.LETKF])
def test_inflation_multiplies_the_posterior_anomalies(kind, device):
    _, plain, _ = analysed(kind(), 3, device)
    _, inflated, analysis = analysed(kind(inflation=1.5), 3, device)
    assert_close(inflated.ensemble[0], plain.mean + 1.5 * (plain.ensemble[0] - plain.mean))
    assert_close(analysis.std, 1.5 * plain.std)


def test_rotations_are_orthogonal_and_spread_an_outlier_over_all_members(device):
    keys = stream_key(torch.arange(500, device=device), Stream.ANALYSIS)
    identity = torch.eye(60, dtype=torch.float64, device=device).expand(500, 60, 60)
    rotations = randomly_rotated(identity, keys)
    assert_close(rotations @ rotations.mT, identity)
    assert_close(rotations.sum(-2), 1)
    # What one member gets of another is close to a normal draw, as under a uniform rotation.
    shares = to_numpy(rotations[:, 20, 0] - 1 / 60) * 60 / 59**0.5
    assert stats.kstest(shares, "norm").pvalue > 1e-4


def test_root_of_a_singular_covariance_keeps_every_scale(device):
    factor = random_tensor(4, 2, device=device)
    scale = factor.new_tensor([1e6, 1.0, 1e-6, 0.0]).unsqueeze(-1)
    root = covariance_root((scale * factor) @ (scale * factor).T)
    assert_close((root[:3] / scale[:3]) @ (root[:3] / scale[:3]).T, factor[:3] @ factor[:3].T)
    assert not root[3].any()


@pytest.mark.parametrize("factorise", [cholesky, symmetric_root])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_matrix_spoils_only_itself(factorise, bad, device):
    matrices = 4 * torch.eye(3, device=device).repeat(2, 1, 1)
    matrices[0, 1, 0] = bad
    factors = factorise(matrices)
    assert factors[0].isnan().all()
    assert_close(factors[1], 2 * np.eye(3), 1e-6)


def test_a_second_derivative_of_a_root_is_refused(device):
    variance = torch.tensor([[4.0]], device=device, requires_grad=True)
    (slope,) = torch.autograd.grad(symmetric_root(variance).sum(), variance, create_graph=True)
    assert_close(slope, 0.25)
    with pytest.raises(te.InputError, match="no second derivative"):
        torch.autograd.grad(slope.sum(), variance)
