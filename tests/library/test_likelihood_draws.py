"""`simulate` under a `Likelihood`."""

import numpy as np
import pytest
import torch
from library_cases import FALSE_ALARM, assert_close, model_of, to_numpy
from scipy import stats
from torch import distributions as dist

import torch_engsf as te


def two_normals(x):
    choice = dist.Categorical(logits=torch.stack([0 * x, 0 * x], dim=-1))
    return dist.MixtureSameFamily(choice, dist.Normal(torch.stack([x, x], dim=-1), 0.5))


LAWS = [  # at a state of 2
    (dist.Poisson, stats.poisson(2)),
    (lambda x: dist.NegativeBinomial(x, probs=0.6), stats.nbinom(2, 0.4)),
    (lambda x: dist.Binomial(9, x / 5), stats.binom(9, 0.4)),
    (lambda x: dist.Bernoulli(x / 5), stats.bernoulli(0.4)),
    (lambda x: dist.Geometric(x / 5), stats.geom(0.4, loc=-1)),
    (lambda x: dist.Categorical(torch.stack([x, 3 * x], dim=-1)), stats.bernoulli(0.75)),
    (lambda x: dist.StudentT(3.0, x, 0.5), stats.t(3, 2, 0.5)),
    (lambda x: dist.Laplace(x, 0.5), stats.laplace(2, 0.5)),
    (lambda x: dist.Cauchy(x, 0.5), stats.cauchy(2, 0.5)),
    (lambda x: dist.Gamma(x, 4.0), stats.gamma(2, scale=0.25)),
    (lambda x: dist.Beta(x, 3.0), stats.beta(2, 3)),
    (lambda x: dist.Weibull(3.0, x), stats.weibull_min(2, scale=3)),
    (lambda x: dist.Independent(dist.LogNormal(x, 0.5), 1), stats.lognorm(0.5, scale=np.e**2)),
    (two_normals, stats.norm(2, 0.5)),
]


def observed(law, device, size=500, **options):
    likelihood = te.Likelihood(lambda x, t: law(x.expand(-1, -1, size)))
    model = model_of(te.Linear(1.0), likelihood, [2.0], 0.0, device)
    return te.simulate(model, [1, 2, 3], **options)[1]


@pytest.mark.parametrize(("law", "truth"), LAWS, ids=[truth.dist.name for _, truth in LAWS])
def test_draws_have_their_law_and_depend_only_on_their_seed(law, truth, device):
    before = torch.get_rng_state()
    y = observed(law, device, batch=3, seed=4)
    assert torch.equal(torch.get_rng_state(), before)
    assert_close(observed(law, device, seed=6)[0], y[2])
    assert len(y.flatten(0, 1).unique(dim=0)) == 9
    values = to_numpy(y).ravel()
    if hasattr(truth.dist, "pmf"):  # spread each whole number over its share of the levels
        levels = truth.cdf(values) - np.random.default_rng(0).random(4500) * truth.pmf(values)
    else:
        levels = truth.cdf(values)
    assert stats.kstest(levels, "uniform").pvalue > FALSE_ALARM


def test_a_continuous_draw_passes_its_gradient(device):
    scale = torch.tensor(0.5, dtype=torch.float64, device=device, requires_grad=True)
    errors = observed(lambda x: dist.Laplace(x, scale), device, size=4) - 2
    assert_close(torch.autograd.grad(errors.sum(), scale)[0], errors.sum() / 0.5)


def test_a_distribution_that_cannot_draw_is_refused(device):
    with pytest.raises(te.InputError, match="sample"):
        observed(lambda x: dist.Distribution(x.shape, validate_args=False), device)
