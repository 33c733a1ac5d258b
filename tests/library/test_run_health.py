"""Runs that blow up or collapse."""

import numpy as np
import pytest
import torch
from library_cases import (
    assert_close,
    every_filter,
    make_filter,
    model_of,
    no_filter_warnings,
    ring_model,
    with_one_warning,
)

import torch_engsf as te

pytestmark = no_filter_warnings

TIMES = [1.0, 2.0, 3.0, 4.0]
Y = np.sin(np.arange(8.0)).reshape(4, 2)


def kicked_model(kick, device, dtype=torch.float64):
    """Run 1 of 3 gets the control `kick` in the step before the third observation."""
    kicks = torch.tensor([[0.0], [kick], [0.0]], dtype=dtype, device=device).expand(3, 2)
    dynamics = te.Linear(0.9, 0.2, control=lambda t: torch.where(t == 2, kicks, 0.0))
    return model_of(dynamics, te.Observation(), np.zeros(2), 1.0, device, dtype)


@every_filter
@pytest.mark.parametrize("kick", [np.nan, np.inf, 1e300])
def test_a_blow_up_is_marked_and_spoils_no_other_run(name, kick, device):
    def run(kick):
        model, keep = kicked_model(kick, device), ("mean", "std", "quantiles")
        filter = make_filter(name, device)
        return te.assimilate(model, filter, Y, TIMES, members=30, batch=3, truth=Y, keep=keep)

    healthy, result = run(0.0), with_one_warning("seed 1 in cycle 2", lambda: run(kick))
    assert result.failed_at.tolist() == [-1, 2, -1]
    assert result.state.ensemble[1].isnan().all()
    for series, values in result.history.items():
        assert torch.equal(values[::2], healthy.history[series][::2]), series
        if series != "rank_histogram":
            assert_close(values[1, :2], healthy.history[series][1, :2])
            assert values[1, 2:].isnan().all(), series
    assert result.history["rank_histogram"].sum(1).tolist() == [8, 4, 8]


def test_a_blow_up_is_found_where_nothing_is_observed(device):
    model = kicked_model(np.inf, device)
    result = with_one_warning(
        "blew up", lambda: te.assimilate(model, te.EnKF(), Y * np.nan, TIMES, batch=3)
    )
    assert result.failed_at.tolist() == [-1, 2, -1]


def test_a_hand_written_loop_hears_of_a_blow_up_once(device):
    model, filter = kicked_model(np.inf, device), te.EnKF()

    def loop():
        state = te.initial_state(model, filter, batch=3)
        for time, y in zip(TIMES, Y, strict=True):
            state, _ = te.analyse(model, filter, te.forecast(model, filter, state, time), y)
        return te.assimilate(model, filter, Y[:1], [5.0], state=state)

    assert with_one_warning("seed 1 in cycle 2", loop).failed_at.tolist() == [-1, 2, -1]


def test_a_bound_does_not_hide_a_blow_up(device):
    dynamics = te.Map(lambda x, t: x / 0)
    model = model_of(dynamics, te.Observation(), np.ones(2), 0.01, device, bounds=(0, 5))
    result = with_one_warning("blew up", lambda: te.assimilate(model, te.EnKF(), Y, TIMES))
    assert result.failed_at.tolist() == [0]


def test_a_truth_that_blows_up_is_reported(device):
    model = ring_model(device, forcing=[8.0, 1e6])
    truth, _ = with_one_warning("seeds [4]", lambda: te.simulate(model, [1.0], seed=3))
    assert truth[0].isfinite().all()


def test_a_collapsed_ensemble_gets_one_warning(device):
    model = model_of(te.Linear(1.0), te.Observation(noise=1e-4), np.zeros(2), 1.0, device)
    with_one_warning(
        "SIR with jitter", lambda: te.assimilate(model, te.SIR(), Y, TIMES, members=10, batch=3)
    )


@pytest.mark.parametrize("filter", [te.SIR(), te.EnGSF(1e-3)], ids=["sir", "engsf"])
def test_degenerate_weights_get_one_warning(filter, device):
    model = model_of(te.Linear(1.0, 1.0), te.Observation(noise=0.1), np.zeros(30), 1.0, device)
    y = np.zeros((4, 30))
    y[-1] = np.nan  # so that the last ensemble has its spread back
    with_one_warning(
        "Try more members", lambda: te.assimilate(model, filter, y, TIMES, members=30, batch=3)
    )


@every_filter
@pytest.mark.filterwarnings("error")
def test_a_healthy_run_gets_no_warning(name, device):
    model = kicked_model(0.0, device, torch.float32)
    result = te.assimilate(model, make_filter(name, device), Y.astype("f4"), TIMES, batch=3)
    assert result.failed_at.tolist() == [-1] * 3


@pytest.mark.parametrize(("variance", "outlier"), [(1e7, 0.0), (1.0, 40.0)])
def test_weights_that_are_lost_in_a_single_cycle_get_one_warning(variance, outlier, device):
    model, y = (
        model_of(te.Linear(1.0, 0.1), te.Observation(), [0.0], variance, device),
        np.zeros(30),
    )
    y[20] = outlier
    cycle = 20 if outlier else 0
    with_one_warning(f"in cycle {cycle})", lambda: te.assimilate(model, te.SIR(), y, range(1, 31)))


@pytest.mark.parametrize("filter", [te.SIR(), te.EnGSF()], ids=["sir", "engsf"])
def test_long_healthy_runs_get_none(filter, device):
    model, times = (
        model_of(te.Linear(0.9, 0.3), te.Observation(), [0.0], 1.0, device),
        range(1, 501),
    )
    result = te.assimilate(model, filter, te.simulate(model, times, batch=8)[1], times)
    assert result.ess.min() < 30
