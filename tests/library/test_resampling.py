import numpy as np
import pytest
import torch
from library_cases import assert_close, assert_unbiased, random_tensor, to_numpy

from torch_engsf._maths.random import Stream, stream_key
from torch_engsf._maths.resampling import SCHEMES, invert_cdf, resample

WEIGHTS = np.array([0.0, 0.31, 0.02, 0.0, 0.25, 0.125, 0.295, 0.0])
COPYING = [scheme for scheme in SCHEMES if scheme != "merging"]


def resampled(scheme, values, weights, device, runs=4000, dtype=torch.float64):
    keys = stream_key(torch.arange(runs, device=device), Stream.ANALYSIS)
    log_weights = torch.tensor(weights, dtype=dtype, device=device).log().expand(runs, -1)
    ensemble = torch.as_tensor(values, dtype=dtype, device=device).expand(runs, -1, -1)
    members, new_log_weights, _ = resample(ensemble, log_weights, scheme, keys)
    assert_close(new_log_weights, -np.log(len(weights)), 1e-6)
    return to_numpy(members)


def offspring(scheme, weights, device, **options):
    return resampled(scheme, np.eye(len(weights)), weights, device, **options).sum(1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_proportional_to_weight(scheme, device):
    counts = offspring(scheme, WEIGHTS, device)
    assert_unbiased(counts, 8 * WEIGHTS)
    assert not counts[:, WEIGHTS == 0].any()


def test_each_scheme_has_its_own_spread_of_offspring(device):
    excess = {scheme: offspring(scheme, WEIGHTS, device) - 8 * WEIGHTS for scheme in COPYING}
    assert np.abs(excess["systematic"]).max() < 1
    # Each stratum picks on its own, with the chance that is its overlap with a member's weight.
    edges, strata = 8 * np.r_[0, WEIGHTS.cumsum()], np.arange(8)[:, None]
    overlap = np.diff(np.clip(edges, strata, strata + 1))
    assert_unbiased(excess["stratified"] ** 2, (overlap * (1 - overlap)).sum(0))
    assert_unbiased(excess["multinomial"] ** 2, 8 * WEIGHTS * (1 - WEIGHTS))
    remainders = 8 * WEIGHTS % 1
    assert_unbiased(excess["residual"] ** 2, remainders * (1 - remainders / remainders.sum()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [3, 49, 100])
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_member(scheme, size, dtype, device):
    assert (offspring(scheme, np.full(size, 1 / size), device, runs=4, dtype=dtype) == 1).all()


def test_merging_keeps_two_moments_with_nakanos_coefficients(device):
    x = to_numpy(random_tensor(8, 2, device=device)) + 3
    members = resampled("merging", x, WEIGHTS, device)
    anomalies = members - WEIGHTS @ x
    assert_unbiased(anomalies.mean(1), 0)
    assert_unbiased(anomalies.mT @ anomalies / 8, np.cov(x.T, aweights=WEIGHTS, bias=True))
    c, parents = [3 / 4, (13**0.5 + 1) / 8, (1 - 13**0.5) / 8], x[WEIGHTS > 0, 0]
    blends = (c[0] * parents[:, None, None] + c[1] * parents[:, None] + c[2] * parents).ravel()
    assert_close(np.abs(members[:200, :, :1] - blends).min(-1), 0)


def test_the_ends_of_a_long_float32_cdf_belong_to_members_with_weight(device):
    weights = torch.full((1, 300_000), 1 / 300_000, device=device)
    weights[:, :5] = weights[:, -5:] = 0
    owners = invert_cdf(weights, weights.new_tensor([[2.0**-24, 1.0]]))
    assert owners.tolist() == [[5, 299_994]]
