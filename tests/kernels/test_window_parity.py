"""`IteratedEnGSF` with a window, on the kernels and in torch."""

import numpy as np
import pytest
import torch
from parity import EVERYTHING, TOLERANCE, assert_same, both_paths, ring, twin

import torch_engsf as te

pytestmark = pytest.mark.usefixtures("variant")

TIMES = torch.tensor([0.0, 0.2, 0.35, 0.62, 0.8], dtype=torch.float64)
FILTERS = {
    "global": lambda: te.IteratedEnGSF(window=2, forecasts=3),
    "local": lambda: te.IteratedEnGSF(3.0, window=2, forecasts=4),
    "blocks": lambda: te.IteratedEnGSF(5.0, window=3, forecasts=6, block=7, bandwidth=0.7),
    "inflated": lambda: te.IteratedEnGSF(0.4, window=4, forecasts=2, inflation=1.1),
}


def surprising(model):
    """Observations with gaps, so far from the forecasts that the window is widened."""
    _, y = te.simulate(model, TIMES, batch=3, seed=3)
    y[0, 1, 0] = y[-1, 2] = torch.nan
    return y + 3 * torch.arange(y[0].numel()).sin().view_as(y[0])


def assert_same_window(reference, result):
    assert_same(reference, result)
    assert result.state.held_times == reference.state.held_times != ()
    healthy, tolerance = reference.failed_at < 0, TOLERANCE[reference.mean.dtype]
    held = result.state.held[healthy], reference.state.held[healthy]
    np.testing.assert_allclose(*held, tolerance, tolerance)


@pytest.mark.parametrize(
    ("name", "members", "lag", "options"),
    [
        ("global", 13, 0, {"noise": 0.0}),
        ("global", 7, 1, {"dtype": torch.float32}),
        ("global", 2, 0, {}),
        ("local", 17, 2, {"bounds": (-3.0, 7.0)}),
        ("local", 4, 0, {"noise": 0.0, "dtype": torch.float32}),
        ("blocks", 13, 1, {}),
        ("inflated", 9, 4, {}),
    ],
)
def test_both_paths_agree(name, members, lag, options, handed_over):
    model, settings = ring(**options), {"members": members, "lag": lag, "keep": EVERYTHING}
    assert_same_window(*both_paths(model, FILTERS[name](), surprising(model), TIMES, **settings))
    assert handed_over == []


@pytest.mark.parametrize("name", ["local", "blocks"])
def test_either_path_resumes_the_others_window_and_replays_a_users_model_at_its_times(name):
    dynamics = te.Map(lambda x, t: 0.8 * x + (x.roll(1, -1) + t).sin() / 4, noise=0.2, dt=0.01)
    model, filter = ring(dynamics=dynamics), FILTERS[name]()
    times, y = TIMES / 4 // 0.01 * 0.01, surprising(ring())
    whole = te.assimilate(model, filter, y, times, members=9, kernels=False)
    for head in both_paths(model, filter, y[:, :3], times[:3], members=9):
        tails = both_paths(model, filter, y[:, 3:], times[3:], state=head.state)
        assert_same_window(*tails)
        torch.testing.assert_close(tails[1].mean, whole.mean[:, 3:])


@pytest.mark.parametrize("change", ["shorter", "noise"])
def test_a_window_of_another_length_or_noise_is_taken_alike(change):
    y = surprising(ring())
    state = te.assimilate(ring(), FILTERS["blocks"](), y[:, :3], TIMES[:3], members=9).state
    model = ring(noise=0.0 if change == "noise" else 0.3)
    assert_same_window(*both_paths(model, FILTERS["global"](), y[:, 3:], TIMES[3:], state=state))


def test_a_cycle_that_torch_takes_over_gets_the_window_and_gives_it_back(handed_over):
    def step(x, t):
        x = 0.9 * x
        x[1, 4] = torch.nan if t == 3 else x[1, 4]
        return x

    times, _, y = twin(ring(dynamics=te.Linear(0.9, 0.3)), cycles=5)
    results = both_paths(ring(dynamics=te.Map(step, 0.3)), FILTERS["local"](), y, times, members=9)
    assert_same_window(*results)
    assert handed_over == [1, 2]  # the second replays the step that fails
    assert results[1].history["failed_members"].nonzero().tolist() == [[1, 1], [1, 2]]


def test_a_run_that_blows_up_spares_the_others():
    model = ring(dynamics=te.Lorenz95(20, forcing=[8.0, 1e9, 8.0]))
    results = both_paths(model, FILTERS["global"](), surprising(ring()), TIMES, members=9)
    assert_same_window(*results)
    assert results[1].failed_at.tolist() == [-1, 1, -1]
