"""Every filter in conf/filter against the exact Kalman filter and smoother."""

import numpy as np
import pytest
import torch
from exact_kalman import DENSE, PLAIN, REDUNDANT, SINGULAR, VARYING, kalman_filter, rts_smoother
from library_cases import (
    CONF,
    FILTERS,
    GLOBAL_FILTERS,
    assert_close,
    assert_unbiased,
    consistent_filter,
    every_filter,
    linear_model,
    no_filter_warnings,
    to_numpy,
    weighted_covariance,
)

import torch_engsf as te

pytestmark = no_filter_warnings

RUNS, MEMBERS = 24, 300


def assert_conforms(filter, problem, y, device):
    result = te.assimilate(
        linear_model(problem, device),
        filter,
        y,
        problem.times,
        members=MEMBERS,
        keep=("mean", "std", "ensemble", "log_weights"),
    )
    mean, cov, terms = map(np.array, zip(*(kalman_filter(problem, run) for run in y), strict=True))
    history = result.history
    members_mean = (history["log_weights"].exp().unsqueeze(-1) * history["ensemble"]).sum(-2)
    assert_unbiased(result.mean, mean)
    assert_unbiased(members_mean, mean)
    assert_unbiased(result.std**2, cov.diagonal(axis1=-2, axis2=-1))
    assert_unbiased(weighted_covariance(history["ensemble"], history["log_weights"]), cov)
    assert_unbiased(history["log_likelihood"], terms)
    assert_unbiased(result.log_likelihood, terms.sum(-1))
    # Standard errors would also excuse a filter that is merely noisy.
    assert np.sqrt(np.mean((to_numpy(result.mean) - mean) ** 2)) < 4 / np.sqrt(MEMBERS)


def one_series(problem):
    """The same in all runs, so that errors that depend on the data do not average out."""
    return problem.observations(1).repeat(RUNS, axis=0)


def with_gaps(y):
    y = np.where(np.random.default_rng(1).random(y.shape) < 0.35, np.nan, y)
    y[0, 1] = y[1] = np.nan
    return y


@every_filter
def test_time_varying_model_with_controls(name, device):
    assert_conforms(consistent_filter(name, device), VARYING, one_series(VARYING), device)


@every_filter
def test_redundant_sensors(name, device):
    assert_conforms(consistent_filter(name, device), REDUNDANT, one_series(REDUNDANT), device)


@every_filter
def test_singular_noise_and_prior_with_components_missing(name, device):
    y = with_gaps(one_series(SINGULAR))
    assert_conforms(consistent_filter(name, device), SINGULAR, y, device)


@pytest.mark.parametrize("name", GLOBAL_FILTERS)
def test_dense_noise_with_components_missing(name, device):
    assert_conforms(consistent_filter(name, device), DENSE, with_gaps(one_series(DENSE)), device)


@pytest.mark.parametrize(
    "filter",
    [
        te.ETKF(rotate=True),
        te.EnSRF(rotate=True),
        te.SIR(threshold=0.5),
        te.SIR(resampling="merging"),
        te.EnGSF(1e-3, resampling="residual"),
        te.LocalEnGSF(bandwidth=0.4, inflation=1.0),
        te.IteratedEnGSF(bandwidth=0.6, forecasts=2, inflation=1.0),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_options(filter, device):
    assert_conforms(filter.to(device), PLAIN, one_series(PLAIN), device)


def test_every_public_filter_has_a_config():
    base = te.Kalman.__base__
    public = {kind for kind in vars(te).values() if isinstance(kind, type) and base in kind.__mro__}
    assert public == {type(consistent_filter(name, "cpu")) for name in FILTERS}


def fixed_lag(problem, y, lag):
    smoothed = [rts_smoother(problem, y[: t + lag + 1]) for t in range(len(y))]
    mean = np.array([s.mean[t] for t, s in enumerate(smoothed)])
    return mean, np.array([s.cov[t].diagonal() for t, s in enumerate(smoothed)])


@every_filter
def test_fixed_lag_smoother(name, device):
    y = PLAIN.observations(1)[0]
    y[2, 0] = np.nan
    model, filter = linear_model(PLAIN, device), consistent_filter(name, device)
    result = te.assimilate(model, filter, y, PLAIN.times, members=MEMBERS, batch=RUNS, lag=2)
    mean, variance = fixed_lag(PLAIN, y, 2)
    assert_unbiased(result.history["smoothed_mean"], mean)
    assert_unbiased(result.history["smoothed_std"] ** 2, variance)


@pytest.mark.parametrize("lag", [1, 3, 6])
@pytest.mark.parametrize("problem", [VARYING, DENSE, SINGULAR])
def test_kalman_smoother_is_exact_at_any_lag(problem, lag, device):
    y = problem.observations(1, missing=0.2)[0]
    result = te.assimilate(linear_model(problem, device), te.Kalman(), y, problem.times, lag=lag)
    mean, variance = fixed_lag(problem, y, lag)
    assert_close(result.history["smoothed_mean"][0], mean, 1e-7)
    assert_close(result.history["smoothed_std"][0] ** 2, variance, 1e-7)
    assert_close(result.mean[0], kalman_filter(problem, y).mean, 1e-7)


def test_innovations_and_forecasts_are_the_kalman_filters(device):
    y = DENSE.observations(1)[0]
    y[-1, 1] = np.nan
    keep = ("innovation", "innovation_std", "forecast_mean", "forecast_std")
    result = te.assimilate(linear_model(DENSE, device), te.Kalman(), y, DENSE.times, keep=keep)
    unseen = kalman_filter(DENSE, np.vstack([y[:-1], np.full(3, np.nan)]))
    mean, cov, H = unseen.mean[-1], unseen.cov[-1], DENSE.H
    last = {name: to_numpy(result.history[name][0, -1]) for name in keep}
    assert_close(last["forecast_mean"], mean)
    assert_close(last["forecast_std"] ** 2, cov.diagonal())
    assert_close(last["innovation"][::2], (y[-1] - H @ mean)[::2])
    assert_close(last["innovation_std"][::2] ** 2, (H @ cov @ H.T + DENSE.R).diagonal()[::2])
    assert np.isnan([last["innovation"][1], last["innovation_std"][1]]).all()


NILE = np.array([-638.8124, 798.370, 4032.158])  # log-likelihood, last mean, last variance


def nile_figures(filter, device, **options):
    years, volume = np.loadtxt(CONF / "data" / "nile.csv", delimiter=",", skiprows=1).T
    model = te.StateSpaceModel(
        te.Linear(1.0, 1469.1), te.Observation(noise=15099.0), te.Gaussian(1100.0, 40000.0)
    ).to(device)
    result = te.assimilate(model, filter, volume, years, start=1871, **options)
    return torch.stack([result.log_likelihood, result.mean[:, -1, 0], result.std[:, -1, 0] ** 2], 1)


def test_nile_with_kalman(device):
    assert (np.abs(to_numpy(nile_figures(te.Kalman(), device)) - NILE) < [5e-5, 5e-4, 5e-4]).all()


def test_nile_with_engsf(device):
    # The default kernels widen the prior by N^(-2/3), so the bias falls faster than the noise.
    assert_unbiased(nile_figures(te.EnGSF(), device, members=2000, batch=12), NILE)
