"""Adaptive inflation goes where observations take variance away, and a lost patch is named."""

import pickle
import re

import numpy as np
import pytest
import torch
from library_cases import assert_close, model_of, no_filter_warnings, with_one_warning

import torch_engsf as te

BOTH_PATHS = pytest.mark.parametrize("kernels", ["auto", False])
ADAPTIVE = {
    "etkf": lambda: te.ETKF(inflation="adaptive"),
    "enkf": lambda: te.EnKF(inflation="adaptive"),
    "letkf": lambda: te.LETKF(6.0, inflation="adaptive"),
    "local_engsf": lambda: te.LocalEnGSF(6.0),
    "iterated_engsf": lambda: te.IteratedEnGSF(6.0, window=2, forecasts=3),
}


@pytest.mark.parametrize("name", ADAPTIVE)
def test_what_nothing_observes_is_not_blown_up(name, device):
    """The model lacks the noise of what is observed, so that the run needs much inflation."""

    def walks(noise):
        return model_of(te.Linear(1.0, noise), te.Observation([0, 1]), np.zeros(5), 1.0, device)

    times = np.arange(1.0, 301)
    _, y = te.simulate(walks([0.2, 0.2, 0, 0, 0]), times, batch=4)
    result = te.assimilate(walks([0.02, 0.02, 0, 0, 0]), ADAPTIVE[name](), y, times, members=100)
    assert result.history["inflation"].log().sum(1).min() > np.log(1e3)  # were it for all
    assert result.std[:, -1, 2:].max() < 2  # the exact one stays 1


def ring(size=120):
    prior = te.Gaussian(torch.zeros(size, dtype=torch.float64), 1.0)
    positions = te.Positions.grid([size], spacing=10.0, periodic=True)
    dynamics = te.Linear(0.9, 0.02)
    return te.StateSpaceModel(dynamics, te.Observation(noise=0.1), prior, positions=positions)


TIMES = np.arange(1.0, 41)


def with_a_patch(model, size):
    """In seed 1, a forcing that the model lacks drives the variables 70 to 79."""
    _, y = te.simulate(model, TIMES, batch=3)
    y[1, :, 70:80] += size * (-1) ** torch.arange(40, device=y.device).unsqueeze(-1)
    return y


@BOTH_PATHS
@pytest.mark.parametrize("filter", [te.LETKF(15.0), te.LocalEnGSF("auto")], ids=["fixed", "auto"])
def test_a_patch_that_stays_lost_is_named(filter, kernels, device):
    y = with_a_patch(model := ring().to(device), 5.0)
    with pytest.warns(te.FilterWarning, match=r"is lost by cycle 40 \(seed 1\)") as caught:
        result = te.assimilate(model, filter, y, TIMES, members=20, kernels=kernels)
    pattern = r"variables (\d+) to (\d+), and worst at position \((\d+)\)"
    first, last, place = map(int, re.search(pattern, str(caught[0].message)).groups())
    assert 68 <= first <= 70
    assert 79 <= last <= 81
    assert 700 <= place <= 790
    # Elsewhere the innovations are as large as predicted.
    assert result.state.surprise[[0, 2]].mean().item() == pytest.approx(1, abs=0.1)


def test_a_milder_miss_is_enough_when_it_is_everywhere(device):
    y = with_a_patch(model := ring().to(device), 0.0)
    y[2] *= 2
    with pytest.warns(te.FilterWarning, match=r"is lost by cycle 40 \(seed 2\)"):
        result = te.assimilate(model, te.LETKF(30.0), y, TIMES, members=20)
    assert result.state.surprise.median(-1).values[2] < 6


def test_it_is_noticed_one_step_at_a_time_too(device):
    y, job = with_a_patch(model := ring().to(device), 5.0), te.Assimilator(model, te.LETKF(15.0))
    with pytest.warns(te.FilterWarning, match="A patch of the state is lost"):
        [job.step(y[:, k], TIMES[k]) for k in range(15)]


@pytest.mark.filterwarnings("error:.*A patch of the state")
def test_one_gross_error_is_no_lost_patch(device):
    y = with_a_patch(model := ring().to(device), 0.0)
    y[1, -1, 70:80] = 1e3
    with pytest.warns(te.FilterWarning, match="The reading"):
        result = te.assimilate(model, te.LETKF(15.0), y, TIMES, members=20)
    assert result.state.surprise.max() < 3


@no_filter_warnings
def test_a_patch_is_widened_more_than_the_rest_and_brought_back(device):
    model = ring().to(device)
    model.dynamics = te.Linear(1.0, 1e-4).to(device)
    truth, y = te.simulate(model, times := np.arange(1.0, 101), batch=4)
    jump = torch.zeros_like(y)
    jump[:, 40:, 70:80] = 2.0
    calm, jolted = (
        te.assimilate(model, te.LETKF(8.0, inflation="adaptive"), own, times, members=20)
        for own in (y, y + jump)
    )
    errors = (jolted.mean - truth - jump)[:, 60, 70:80]
    assert errors.square().mean().sqrt() < 0.3  # with its gain of 0.03 alone, over 1 would remain
    widened = jolted.std[:, 46] / calm.std[:, 46]
    assert widened[:, 70:80].mean() > 1.5 * widened[:, :60].mean()


def earlier_release(state):
    old = pickle.loads(pickle.dumps(state))
    del vars(old)["radius"], vars(old)["surprise"]
    return old


def test_a_state_of_an_earlier_release_goes_on_under_the_new_rules_and_says_so_once(device):
    y, filter = with_a_patch(model := ring().to(device), 0.0), te.LocalEnGSF(15.0)
    state = te.assimilate(model, filter, y[:, :3], TIMES[:3], members=20).state
    expected = te.assimilate(model, filter, y[:, 3:5], TIMES[3:5], state=state)

    def two_calls():
        first = te.assimilate(model, filter, y[:, 3:4], TIMES[3:4], state=earlier_release(state))
        return te.assimilate(model, filter, y[:, 4:5], TIMES[4:5], state=first.state).state

    last = with_one_warning("present adaptive inflation and bandwidth", two_calls)
    assert_close(last.ensemble, expected.state.ensemble)


@no_filter_warnings
def test_with_numeric_settings_it_has_nothing_to_say(device):
    y, filter = with_a_patch(model := ring().to(device), 0.0), te.LETKF(15.0, inflation=1.01)
    state = te.assimilate(model, filter, y[:, :3], TIMES[:3], members=20).state
    old, new = (
        te.assimilate(model, filter, y[:, 3:5], TIMES[3:5], state=own).mean
        for own in (earlier_release(state), state)
    )
    assert_close(old, new)
