"""Filters under a `Likelihood`, against a grid filter and against `Observation`."""

import warnings

import numpy as np
import pytest
import torch
from library_cases import (
    assert_close,
    assert_unbiased,
    every_ensemble_filter,
    make_filter,
    model_of,
    no_filter_warnings,
    random_tensor,
    to_numpy,
    with_one_warning,
)
from scipy import special, stats
from torch import distributions as dist

import torch_engsf as te

pytestmark = no_filter_warnings

GRID = np.linspace(-7, 7, 701)
PERSISTENCE, SHOCK = 0.97, 0.03


class Censored(dist.Distribution):
    """A normal reading of which nothing is known below 0 but that. It states no moments."""

    def __init__(self, centre):
        self.normal = dist.Normal(centre, 0.5)
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, y):
        below = torch.special.log_ndtr(-self.normal.loc / 0.5)
        return torch.where(y <= 0, below, self.normal.log_prob(y))


# Each for the library, and again for SciPy.
CASES = {
    "counts": (lambda x, t: dist.Poisson(x.exp()), lambda x: stats.poisson(np.exp(x))),
    "volatility": (
        lambda x, t: dist.Normal(0.0, (x / 2).exp()),
        lambda x: stats.norm(0, np.exp(x / 2)),
    ),
    "overdispersed": (
        lambda x, t: dist.NegativeBinomial(5.0, logits=x),
        lambda x: stats.nbinom(5, special.expit(-x)),
    ),
    "outliers": (lambda x, t: dist.StudentT(3.0, x, 0.3), lambda x: stats.t(3, x, 0.3)),
    "cauchy": (lambda x, t: dist.Cauchy(x, 0.3), lambda x: stats.cauchy(x, 0.3)),
    "laplace": (lambda x, t: dist.Laplace(x, 0.5), lambda x: stats.laplace(x, 0.5)),
    "rounded": (lambda x, t: dist.Uniform(x - 1, x + 1), lambda x: stats.uniform(x - 1, 2)),
    "censored": (lambda x, t: Censored(x), lambda x: stats.norm(x, 0.5)),
}


def autoregression(fn, device, persistence=PERSISTENCE):
    dynamics, variance = te.Linear(persistence, SHOCK), SHOCK / (1 - PERSISTENCE**2)
    return model_of(dynamics, te.Likelihood(fn, positions=[0]), [0.0], variance, device)


def series(case, count):
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(count):
        x.append(PERSISTENCE * x[-1] + SHOCK**0.5 * rng.standard_normal())
    y = CASES[case][1](np.array(x[1:])).rvs(random_state=rng).astype(float)
    y[3::10] = np.nan
    return np.maximum(y, 0) if case == "censored" else y


def grid_filter(case, y, persistence=PERSISTENCE):
    """The exact means, sds and log-likelihood."""
    law = CASES[case][1](GRID)
    density = law.pmf if hasattr(law.dist, "pmf") else law.pdf
    step = special.softmax(-((GRID - persistence * GRID[:, None]) ** 2) / (2 * SHOCK), axis=1)
    p, moments, total = special.softmax(-(GRID**2) * (1 - PERSISTENCE**2) / (2 * SHOCK)), [], 0
    for value in y:
        p = p @ step
        if not np.isnan(value):
            p = p * (law.cdf(0) if case == "censored" and value == 0 else density(value))
        total, p = total + np.log(p.sum()), p / p.sum()
        moments.append((p @ GRID, np.sqrt(p @ GRID**2 - (p @ GRID) ** 2)))
    return *np.transpose(moments), total


def compare_with_grid(case, filter, count, device, **sizes):
    """The errors of means and of sds in units of the true sd, and that of the log-likelihood."""
    y, model = series(case, count), autoregression(CASES[case][0], device)
    mean, sd, total = grid_filter(case, y)
    result = te.assimilate(model, filter, y, np.arange(1, count + 1), **sizes)
    errors = (to_numpy(result.mean[..., 0]) - mean) / sd, to_numpy(result.std[..., 0]) / sd - 1
    return *(np.sqrt(np.mean(e**2)) for e in errors), to_numpy(result.log_likelihood) - total


weighted = pytest.mark.parametrize("filter", [te.SIR(), te.EnGSF()], ids=["sir", "engsf"])


@weighted
@pytest.mark.parametrize("case", ["counts", "volatility"])
def test_a_long_series_against_the_grid_filter(case, filter, device):
    mean, sd, total = compare_with_grid(case, filter, 750, device, members=2000)
    assert mean < 3 / 2000**0.5 and sd < 0.05
    assert np.abs(total) < 1


@weighted
@pytest.mark.parametrize("case", list(CASES)[2:])
def test_other_densities_against_the_grid_filter(case, filter, device):
    mean, sd, total = compare_with_grid(case, filter, 25, device, members=1000, batch=6)
    assert mean < 3 / 1000**0.5 and sd < 0.07
    assert_unbiased(total, 0, bias=0.15)


@pytest.mark.parametrize("case", ["volatility", "outliers", "cauchy", "laplace"])
@pytest.mark.parametrize(
    "filter",
    [
        te.LocalEnGSF(1.0, inflation=1.0),
        te.IteratedEnGSF(1.0, forecasts=2, inflation=1.0),
        te.IteratedEnGSF(1.0, window=2, forecasts=2, inflation=1.0),
    ],
    ids=["local", "iterated", "window"],
)
def test_the_local_mixtures_gain_from_the_density(case, filter, device):
    mixture, _, _ = compare_with_grid(case, filter, 40, device, members=200, batch=2)
    with warnings.catch_warnings(action="ignore"):  # that it learns nothing of a volatility
        linear, _, _ = compare_with_grid(case, te.EnKF(), 40, device, members=200, batch=2)
    assert mixture < 0.8 * linear


def test_one_wild_outlier_does_not_drag_the_estimate(device):
    y = series("outliers", 6)
    y[4] = 1e4
    mean, sd, _ = grid_filter("outliers", y)
    model = autoregression(CASES["outliers"][0], device)
    for filter in te.EnGSF(), te.LocalEnGSF():
        result = te.assimilate(model, filter, y, np.arange(1, 7), members=500)
        assert np.abs((to_numpy(result.mean[0, :, 0]) - mean) / sd).max() < 0.5


def test_the_proposal_finds_a_large_count_that_the_bootstrap_filter_misses(device):
    model = model_of(
        te.Linear(1.0), te.Likelihood(lambda x, t: dist.Poisson(x)), [1e6], 1e10, device
    )
    result = te.assimilate(model, te.EnGSF(), [1.1e6], [1], members=200, batch=12)
    assert_unbiased(result.mean, 1.1e6, bias=15)
    assert_unbiased(result.std, 1.1e6**0.5, bias=20)


@every_ensemble_filter
def test_a_normal_is_an_observation(name, device):
    scale = torch.tensor([1.0, 2.0], dtype=torch.float64, device=device)
    normal = te.Likelihood(lambda x, t: dist.Normal(x[..., :2], scale), positions=[0, 1])
    models = [
        model_of(te.Linear(0.9, 0.2), observation, np.zeros(3), 1.0, device)
        for observation in (te.Observation([0, 1], scale**2), normal)
    ]
    y, same = (te.simulate(model, [1, 2, 3], batch=2)[1] for model in models)
    assert_close(same, y)
    y[0, 1, 0] = y[1, 0] = torch.nan
    first, second = (
        te.assimilate(model, make_filter(name, device), y, [1, 2, 3], keep=["innovation_std"])
        for model in models
    )
    torch.testing.assert_close(second.history, first.history, equal_nan=True)
    assert_close(second.state.ensemble, first.state.ensemble, 1e-8)


def test_the_kalman_family_makes_the_best_linear_update(device):
    x = random_tensor(40, 1, device=device)
    counts = te.Likelihood(CASES["counts"][0])
    _, analysis = te.analyse(counts, te.ETKF(), te.State.from_ensemble(x), [4.0])
    x = to_numpy(x)[:, 0]
    (_, cross), (_, spread) = np.cov(x, np.exp(x))
    gain = cross / (spread + np.exp(x).mean())
    assert_close(analysis.mean, x.mean() + gain * (4 - np.exp(x).mean()))


@pytest.mark.parametrize(
    ("case", "filter"),
    [("volatility", te.EnKF()), ("volatility", te.LETKF(1.0)), ("censored", te.LocalEnGSF())],
)
def test_a_filter_that_learns_nothing_says_so(case, filter, device):
    model = autoregression(CASES[case][0], device)
    with_one_warning("learns nothing", lambda: te.assimilate(model, filter, [0.5, 2.0], [1, 2]))


@weighted
def test_members_with_impossible_parameters_are_left_out(filter, device):
    model = model_of(
        te.Linear(1.0), te.Likelihood(lambda x, t: dist.Poisson(x)), [1.0], 1.0, device
    )
    result = with_one_warning(
        "members failed", lambda: te.assimilate(model, filter, [2], [1], members=1000, batch=8)
    )
    rates = GRID[GRID > 0]
    posterior = stats.norm(1).pdf(rates) * stats.poisson(rates).pmf(2)
    assert_unbiased(result.mean, np.average(rates, weights=posterior), bias=0.03)


@weighted
def test_the_gradient_of_the_likelihood_is_the_grid_filters(filter, device):
    y, persistence = series("counts", 10), torch.full((24, 1, 1), 0.8, device=device).double()
    model = autoregression(CASES["counts"][0], device, persistence.requires_grad_())
    te.assimilate(model, filter, y, np.arange(1, 11), members=300).log_likelihood.sum().backward()
    low, high = (grid_filter("counts", y, 0.8 + shift)[2] for shift in (-1e-5, 1e-5))
    assert_unbiased(persistence.grad, (high - low) / 2e-5, bias=0.05)


@every_ensemble_filter
def test_gradients_stay_finite_at_a_rate_of_zero_and_across_gaps(name, device):
    share = torch.tensor(2.0, dtype=torch.float64, device=device, requires_grad=True)
    counts = te.Likelihood(lambda x, t: dist.Poisson(share * x), positions=[0, 1])
    model = model_of(te.Linear(1.0, 0.3), counts, np.ones(2), 1.0, device, bounds=(0, None))
    y = [[1, np.nan], [np.nan, np.nan], [0, 3]]
    te.assimilate(model, make_filter(name, device), y, [1, 2, 3]).log_likelihood.backward()
    assert share.grad.isfinite() and share.grad != 0


def test_no_cases_are_certain_where_none_are_expected(device):
    counts = te.Likelihood(lambda x, t: dist.NegativeBinomial(5.0, logits=x[..., :1].log()))
    state = te.State.from_ensemble(torch.tensor([[0.0, 1], [0, 2], [0, 3]], device=device))
    assert_close(te.analyse(counts, te.SIR(), state, [0.0])[1].log_likelihood, 0, 1e-6)


def test_a_run_carries_on_where_it_stopped(device):
    model, y = autoregression(CASES["counts"][0], device), series("counts", 6)
    whole = te.assimilate(model, te.EnGSF(), y, np.arange(1, 7), batch=2, lag=1)
    start = te.assimilate(model, te.EnGSF(), y[:3], [1, 2, 3], seed=1, lag=1)
    rest = te.assimilate(model, te.EnGSF(), y[3:], [4, 5, 6], state=start.state)
    assert_close(rest.mean[0], whole.mean[1, 3:])


@pytest.mark.parametrize(
    ("fn", "value", "message"),
    [
        (CASES["counts"][0], -1, "-1 at time 20 .*whole numbers from 0"),
        (CASES["counts"][0], 2.5, "2.5 at time 20"),
        (lambda x, t: dist.Gamma(2.0, x.exp()), -3, "-3 at time 20 .*Gamma"),
        (lambda x, t: dist.Bernoulli(logits=x), 2, "2 at time 20 .*0 or 1"),
        (lambda x, t: dist.Binomial(25 - t, logits=x), 6, "6 at time 20 .*up to 5"),
        (lambda x, t: x, 1, "returned a Tensor"),
        (lambda x, t: dist.Poisson(x[..., 0].exp()), 1, r"x\[..., :1\]"),
        (lambda x, t: dist.Dirichlet(x.exp()), 1, "depend on each other"),
    ],
)
def test_bad_input(fn, value, message, device):
    with pytest.raises(te.InputError, match=message):
        te.assimilate(autoregression(fn, device), te.SIR(), [1, value, np.nan], [10, 20, 21])


def test_there_is_no_posterior_mixture(device):
    state = te.State.from_ensemble(random_tensor(20, 1, device=device))
    with pytest.raises(te.InputError, match="no Gaussian mixture"):
        te.posterior_mixture(te.Likelihood(CASES["counts"][0]), te.EnGSF(), state, [1.0])
