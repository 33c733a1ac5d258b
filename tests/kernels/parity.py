"""What the parity tests share: running both paths on one problem, and comparing all they give."""

import warnings

import numpy as np
import torch

import torch_engsf as te

EVERYTHING = (
    *("mean", "std", "forecast_mean", "forecast_std", "quantiles", "innovation"),
    *("innovation_std", "ensemble", "log_weights", "path"),
)
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}

FILTERS = {
    "engsf": te.EnGSF,
    "engsf-uninflated": lambda: te.EnGSF(inflation=1.0, resampling="stratified"),
    "engsf-paper": lambda: te.EnGSF("paper", kernel_draws=False),
    "engsf-silverman": lambda: te.EnGSF("silverman", resampling="merging", inflation="adaptive"),
    "engsf-number": lambda: te.EnGSF(0.4, resampling="residual"),
    "enkf": te.EnKF,
    "enkf-local": lambda: te.EnKF(radius=2.0, block=2, inflation="adaptive"),
    "etkf": lambda: te.ETKF(inflation=1.05, rotate=True),
    "letkf": lambda: te.LETKF(2.0, inflation=1.02),
    "letkf-wide": lambda: te.LETKF(6.0, block=3, rotate=True, inflation="adaptive"),
    "sir": lambda: te.SIR(resampling="multinomial"),
    "sir-weighted": lambda: te.SIR(threshold=0.45, jitter=0.7),
    "local_engsf": lambda: te.LocalEnGSF(2.5),
    "local_engsf-narrow": lambda: te.LocalEnGSF(2.5, bandwidth=0.4, block=2),
    "local_engsf-global": lambda: te.LocalEnGSF(bandwidth=0.6),
    "local_engsf-root": lambda: te.LocalEnGSF(3.0, square_root=True, bandwidth=0.5),
    "iterated_engsf": lambda: te.IteratedEnGSF(3.0, forecasts=3, bandwidth=0.7),
    "iterated_engsf-global": te.IteratedEnGSF,
    "letkf-auto": lambda: te.LETKF("auto"),
    "local_engsf-auto": lambda: te.LocalEnGSF("auto"),
    "iterated_engsf-auto": lambda: te.IteratedEnGSF("auto", window=2, forecasts=3),
}
MAIN = ["engsf", "enkf", "etkf", "sir-weighted", "letkf", "local_engsf-narrow", "iterated_engsf"]


def ring(
    dim=20, every=2, noise=0.3, dtype=torch.float64, dynamics=None, observation=None, **options
):
    return te.StateSpaceModel(
        dynamics or te.Lorenz95(dim, noise=noise),
        observation or te.Observation(range(0, dim, every), noise=3.0),
        te.Gaussian(torch.linspace(-2, 4, dim, dtype=dtype), 0.5),
        **{"positions": te.Positions.ring(dim)} | options,
    )


def twin(model, cycles=4, batch=3, steps=2):
    """Times, a truth, and its observations with gaps: one value, and one run's whole cycle."""
    times = steps * model.dynamics.dt * torch.arange(1, cycles + 1, dtype=torch.float64)
    truth, y = te.simulate(model, times, batch=batch, seed=3)
    y[0, 1, 0] = y[-1, 2] = torch.nan
    return times, truth, y


def both_paths(model, filter, y, times, **options):
    """The results of torch, and of the kernels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", te.FilterWarning)
        return [te.assimilate(model, filter, y, times, kernels=k, **options) for k in (False, True)]


def assert_same(reference, result, points=True):
    """Equal to rounding in every series and in the state. Kalman's `points` are not unique."""
    tolerance = TOLERANCE[reference.state.ensemble.dtype]
    assert result.history.keys() == reference.history.keys()
    pairs = {name: (result.history[name], v) for name, v in reference.history.items()}
    names = ["log_weights", "inflation", "failed_at", "covariance"]
    names += [name for name in ("radius", "surprise") if getattr(reference.state, name) is not None]
    for name in [*names, "ensemble", "past"] if points else names:
        pairs[f"state.{name}"] = getattr(result.state, name), getattr(reference.state, name)
    for name, (actual, expected) in pairs.items():
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype), name
        if name == "rank_histogram":  # a member within rounding of the truth may change sides
            assert (actual - expected).abs().sum() <= (2 if tolerance > 1e-6 else 0)
        else:
            np.testing.assert_allclose(actual, expected, tolerance, tolerance, err_msg=name)
    for name in ("time", "cycle", "steps"):
        assert getattr(result.state, name) == getattr(reference.state, name)


def check_parity(model, filter, members=13, cycles=4, batch=3, keep=EVERYTHING, **options):
    times, truth, y = twin(model, cycles, batch)
    reference, result = both_paths(
        model, filter, y, times, members=members, truth=truth, keep=keep, **options
    )
    assert reference.history["spread"].isfinite().all()
    assert_same(reference, result, points=not filter.is_exact)
