"""Where the clock's zero lies changes nothing, and times count with the precision they have."""

import numpy as np
import pytest
import torch
from library_cases import assert_close, model_of, no_filter_warnings

import torch_engsf as te

pytestmark = no_filter_warnings

EPOCH = 1.7e9
at_any_origin = pytest.mark.parametrize("origin", [0.0, EPOCH, -EPOCH])


def count(x, t):
    return x + 1


def path(dynamics, times, device, start=0.0):
    model = model_of(dynamics, te.Observation(), [0.0], 0.0, device)
    return te.simulate(model, times, start=start)[0].flatten()


@pytest.mark.parametrize("seed", range(8))
def test_a_shift_changes_no_result(seed, device):
    rng = np.random.default_rng(seed)
    dt, kind = rng.choice([0.01, 0.1, 1 / 3, 60.0]), seed % 4
    gaps = rng.integers(1, 4, 6) if kind == 0 else rng.choice([0.4, 1, 1.003, 2.5], 6)
    times, y, levels = dt * gaps.cumsum(), rng.normal(size=6), rng.uniform(0.5, 2, 6)

    def run(origin):
        level = te.Schedule(origin + times, levels).to(device)
        dynamics = [
            te.Linear(0.9, level, dt),
            te.ODE(lambda x, t: (level(t) - x) / (3 * dt), dt, 1 / dt),
            te.SDE(lambda x, t: -x / (3 * dt), lambda x, t: level(t) / dt**0.5, dt),
            te.LinearODE(-1 / dt, level),
        ][kind]
        model = model_of(dynamics, te.Observation(noise=level), [0.0], 1.0, device)
        return te.assimilate(model, te.EnKF(), y, origin + times, start=origin, members=10)

    near, far = run(0.0), run(EPOCH)
    assert far.state.steps == near.state.steps
    for series, values in near.history.items():
        assert_close(far.history[series], values, 1e-4 / min(100 * dt, 100))


@at_any_origin
@pytest.mark.parametrize(
    ("cause", "times"),
    [
        ("whole steps", [1, 2.005]),
        ("whole steps", [1, 1.0001]),
        ("before the start", [-30, -20, 5]),
        ("before the start", [-0.001, 1]),
        ("start=", [EPOCH]),
        ("start=", [5e5, 5e5 + 1]),
    ],
)
def test_a_shift_changes_no_refusal(cause, times, origin, device):
    with pytest.raises(te.InputError, match=cause):
        path(te.Map(count), origin + np.array(times), device, origin)


@at_any_origin
def test_the_loop_cannot_go_back(origin, device):
    model, filter = model_of(te.Map(count), te.Observation(), [0.0], 1.0, device), te.EnKF()
    state = te.forecast(model, filter, te.initial_state(model, filter, start=origin), origin + 40)
    with pytest.raises(te.InputError, match="before the start"):
        te.forecast(model, filter, state, origin + 39)


@at_any_origin
def test_months_written_with_four_decimals_are_whole_steps(origin, device):
    months = origin + np.round(np.arange(1, 5) / 12, 4)
    assert path(te.Map(count, dt=1 / 12), months, device, origin).tolist() == [1, 2, 3, 4]


@at_any_origin
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_distant_change_comes_on_time(origin, dtype, device):
    year = 31_536_001.0
    schedule = te.Schedule([origin, origin + year], [0, 1]).to(device, dtype)
    times = origin + year + torch.tensor([-0.5, 0], dtype=torch.float64, device=device)
    assert [schedule(time).item() for time in times] == [0, 1]


@pytest.mark.parametrize("form", [lambda t: t, torch.Tensor.tolist], ids=["tensor", "list"])
@pytest.mark.parametrize("narrow", ["series", "schedule"])
def test_float32_times_meet_their_changes(narrow, form, device):
    exact = 1900 + torch.arange(9, dtype=torch.float64) / 12
    rounded = form(exact.float())
    times, changes = (rounded, exact) if narrow == "series" else (exact, rounded)
    control = te.Schedule(changes, np.arange(9.0))
    states = path(te.Linear(0.0, dt=1 / 12, control=control), times[1:], device, 1900.0)
    assert states.tolist() == list(range(8))


def test_float32_unix_times_take_whole_hours(device):
    hours = (EPOCH + 3600 * np.arange(1, 6)).astype(np.float32)
    assert path(te.Map(count, dt=3600), hours, device, EPOCH).tolist() == [1, 2, 3, 4, 5]


@at_any_origin
@pytest.mark.parametrize("delay", [0.0, 0.3])
def test_no_stage_sees_a_schedule_early(origin, delay, device):
    inflow = te.Schedule(origin + np.array([0, 0.3, 0.6]) - delay, [0.0, 6.0, -6.0]).to(device)
    dynamics = te.ODE(lambda x, t: inflow(t - delay) + 0 * x, 0.1)
    assert_close(path(dynamics, origin + np.array([0.3, 0.6, 0.7]), device, origin), [0, 1.8, 1.2])


def test_a_traced_step_does_not_see_it_early_either(device):
    inflow = te.Schedule([0, 1], [0.0, 6.0]).to(device)
    step = torch.compile(te.ODE(lambda x, t: inflow(t) + x, 1.0), fullgraph=True, backend="eager")
    time = torch.zeros((), dtype=torch.float64, device=device)
    assert step(time.expand(1, 1, 1), time, time + 1) == 0
