"""Every kernel gives torch's numbers, for each instruction set, without any help from torch."""

import numpy as np
import pytest
import torch
from parity import EVERYTHING, FILTERS, MAIN, assert_same, both_paths, check_parity, ring, twin

import torch_engsf as te
from torch_engsf._loop.simulate import simulate_from, true_state

every_filter = pytest.mark.parametrize("name", FILTERS)
main_filters = pytest.mark.parametrize("name", MAIN)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f4", "f8"])
RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(20, 20)) / 6
CORRELATED = MIXING @ MIXING.T + np.eye(20)


@pytest.fixture(autouse=True)
def on_the_kernels_alone(variant, handed_over):
    yield
    assert not handed_over


@every_filter
@both_dtypes
def test_a_filter(name, dtype):
    check_parity(ring(dtype=dtype), FILTERS[name](), members=21, cycles=3)


@every_filter
@pytest.mark.parametrize("members", [2, 7])
def test_more_observations_than_members(name, members):
    check_parity(ring(every=1), FILTERS[name](), members=members, cycles=3)


@main_filters
def test_one_variable(name):
    check_parity(ring(dim=1, dynamics=te.DoubleWell()), FILTERS[name](), members=16)


@main_filters
def test_smoothing_within_bounds(name):
    model = ring(bounds=(-2.5, torch.linspace(1, 6, 20)))
    check_parity(model, FILTERS[name](), lag=2, keep=(*EVERYTHING, "past"))


@pytest.mark.parametrize("name", ["engsf", "local_engsf-global", "sir-weighted"])
def test_many_members(name):
    check_parity(ring(dim=3, dynamics=te.Lorenz63(noise=2.0)), FILTERS[name](), 601, cycles=3)


def test_ensembles_of_several_megabytes_that_take_turns_in_memory():
    model = ring(dim=2100, observation=te.Observation([0, 700], noise=3.0))
    check_parity(model, te.EnKF(), members=256, cycles=3, batch=2, keep=["mean"], lag=1)


@pytest.mark.parametrize(
    "name", ["letkf", "local_engsf-narrow", "iterated_engsf", "local_engsf-auto"]
)
def test_parameters_without_a_position_and_variables_out_of_reach(name):
    model = ring(
        dynamics=te.Linear(0.9, 0.2),
        observation=te.Observation([0, 1, 2, -1], noise=1.0),
        positions=te.Positions.ring(18, parameters=2),
    )
    check_parity(model, FILTERS[name]())


@pytest.mark.parametrize("name", ["letkf-auto", "local_engsf-auto"])
def test_runs_that_climb_many_rungs_and_then_try_other_radii_seldom(name):
    check_parity(ring(dim=60, dynamics=te.Lorenz95(60, 3.0)), FILTERS[name](), cycles=45)


def test_a_radius_of_its_own_on_a_plane_with_moving_sensors_and_a_users_model():
    visited = te.Observation(
        lambda x, t: x[..., round(float(t)) % 3 :: 3],
        0.5,
        positions=lambda t: grid.coordinates[round(float(t)) % 3 :: 3],
    )
    grid = te.Positions.grid((6, 7), spacing=0.3)
    dynamics = te.Map(lambda x, t: (x + x.roll(1, -1) + x.roll(7, -1)) / 2.5, noise=0.05)
    model = ring(dim=42, dynamics=dynamics, observation=visited, positions=grid)
    check_parity(model, te.LocalEnGSF("auto"), cycles=20)


DYNAMICS = {
    "lorenz95-long": lambda: (131, te.Lorenz95(131, forcing=[7.0, 8.0, 9.0])),
    "lorenz95-shortest": lambda: (4, te.Lorenz95(4, noise=torch.rand(3, 1, 4))),
    "lorenz95-correlated": lambda: (20, te.Lorenz95(20, noise=CORRELATED)),
    "lorenz63": lambda: (3, te.Lorenz63(rho=[27.0, 28.0, 29.0], noise=[1.0, 2.0, 0.0])),
    "double_well": lambda: (5, te.DoubleWell(dt=0.002)),
    "linear": lambda: (20, te.Linear(MIXING, CORRELATED, control=np.ones((3, 20)))),
    "diagonal": lambda: (20, te.Linear(np.linspace(0, 1, 20), 0.3, control=0.5)),
    "kuramoto_sivashinsky": lambda: (32, te.KuramotoSivashinsky(32, period=22.0, dt=0.1)),
    "kuramoto_sivashinsky-odd": lambda: (21, te.KuramotoSivashinsky(21, period=22.0, dt=0.1)),
    "ocean": lambda: (121, te.QuasiGeostrophic(11, wind=[5.0, 6.0, 7.0], noise=0.1)),
    "map": lambda: (20, te.Map(lambda x, t: x.roll(1, -1) * torch.cos(t), noise=CORRELATED)),
    "numpy": lambda: (20, te.Map(te.NumPyFunction(lambda x, t: np.sin(x) + t), noise=0.2)),
    "ode": lambda: (20, te.ODE(lambda x, t: t - x, dt=0.1, noise=0.5)),
    "sde": lambda: (20, te.SDE(lambda x, t: -x, lambda x, t: 0.3 * x, dt=0.1)),
    "random_map": lambda: (20, te.RandomMap(lambda x, t, e: x * (1 + e[..., :1] / 9), draws=2)),
    "scheduled": lambda: (20, te.Lorenz95(20, te.Schedule([0, 0.1], [8, 6]), noise=lambda t: t)),
}


@pytest.mark.parametrize("name", ["enkf", "iterated_engsf-global"])
@pytest.mark.parametrize("system", DYNAMICS)
def test_dynamics(system, name):
    dim, dynamics = DYNAMICS[system]()
    check_parity(ring(dim, dynamics=dynamics), FILTERS[name](), cycles=3)


@pytest.mark.parametrize("system", ["lorenz63", "kuramoto_sivashinsky", "ocean", "linear", "ode"])
def test_dynamics_in_float32(system):
    dim, dynamics = DYNAMICS[system]()
    check_parity(ring(dim, dynamics=dynamics, dtype=torch.float32), te.EnKF(), cycles=3)


OBSERVATIONS = {
    "all": lambda: te.Observation(noise=torch.linspace(1, 2, 60).reshape(3, 1, 20)),
    "correlated": lambda: te.Observation(noise=CORRELATED),
    "matrix": lambda: te.Observation(np.stack([MIXING[:5], MIXING[5:10], MIXING[10:15]])),
    "one_row": lambda: te.Observation(MIXING[:1]),
    "function": lambda: te.Observation(lambda x, t: x[..., 1:8].atan() + t, noise=0.3),
    "angles": lambda: te.Observation([0, 5], period=[2.0, 0.0]),
    "varying": lambda: te.Observation(te.Schedule([0, 0.25], [MIXING, -MIXING]), lambda t: 1 + t),
}


@pytest.mark.parametrize("name", ["engsf", "iterated_engsf-global"])
@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_observations(kind, name):
    check_parity(ring(observation=OBSERVATIONS[kind]()), FILTERS[name]())


def test_sensors_that_move():
    track = te.Observation(lambda t: (torch.arange(0, 20, 5) + (10.1 * t).long()) % 20)
    check_parity(ring(observation=track), FILTERS["letkf"](), cycles=18, batch=2)


@both_dtypes
@pytest.mark.parametrize("lag", [0, 2, "all"])
@pytest.mark.parametrize("noise", [0.0, 0.3, CORRELATED[:3, :3], [1.0, 0.0, 0.0]], ids=str)
def test_kalman(noise, lag, dtype):
    dynamics = te.Linear(np.eye(3) * 0.8 + MIXING[:3, :3], noise, control=[1.0, 0.0, 0.0])
    keep = set(EVERYTHING) - {"ensemble"}
    check_parity(ring(3, dynamics=dynamics, dtype=dtype), te.Kalman(), keep=keep, lag=lag)


@main_filters
def test_uneven_times_from_the_start_on_and_one_series_for_all_runs(name):
    model, times = ring(), [0.0, 0.07, 0.1, 0.33]
    _, y = te.simulate(model, times)
    options = {"members": 9, "batch": 2, "keep": EVERYTHING}
    assert_same(*both_paths(model, FILTERS[name](), y, times, **options))


def test_settings_for_each_run_and_series_of_different_lengths():
    filter = te.LocalEnGSF(2.0, bandwidth=[0.3, 0.6, 1.0], inflation=[1.0, 1.1, 1.2])
    check_parity(ring(), filter, lengths=[4, 1, 3])


@main_filters
def test_a_run_resumes_on_the_other_path(name):
    model, filter = ring(), FILTERS[name]()
    times, _, y = twin(model, cycles=6)
    whole, _ = both_paths(model, filter, y, times, members=11, lag=1)
    begun = both_paths(model, filter, y[:, :3], times[:3], members=11, lag=1)
    for other, first in zip((1, 0), begun, strict=True):
        ended = both_paths(model, filter, y[:, 3:], times[3:], state=first.state)[other]
        np.testing.assert_allclose(ended.state.ensemble, whole.state.ensemble, 1e-9, 1e-9)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("name", "dim", "batch"),
    [*((name, 20, 5) for name in MAIN), ("letkf", 6000, 1), ("local_engsf-narrow", 6000, 1)],
)
@pytest.mark.filterwarnings("ignore::torch_engsf.FilterWarning")
def test_neither_the_threads_nor_the_batch_change_a_bit(name, dim, batch, threads):
    model = ring(dim, dtype=torch.float32)
    times, truth, y = twin(model, cycles=3, batch=batch)

    def history(count, first):
        threads(count)
        options = {"members": 19, "seed": first, "truth": truth[first:], "kernels": True}
        return te.assimilate(model, FILTERS[name](), y[first:], times, **options).history

    alone, shared, last = history(1, 0), history(2, 0), history(2, batch - 1)
    for key, values in alone.items():
        assert torch.equal(values, shared[key]) and torch.equal(values[-1:], last[key]), key


@both_dtypes
@pytest.mark.parametrize("system", ["lorenz95-long", "lorenz95-shortest", "lorenz63", "diagonal"])
def test_a_chaotic_truth_has_the_same_bits(system, dtype):
    dim, dynamics = DYNAMICS[system]()
    model = ring(dim, dynamics=dynamics, dtype=dtype, bounds=(-9.0, 40.0))
    # Many steps for Lorenz-63, where a fused operation changes a bit in only one of hundreds.
    gaps = {"diagonal": [0, 3, 1, 40], "lorenz63": [0, 0.07, 12]}.get(system, [0, 0.07, 0.3, 1.0])
    times = torch.tensor(gaps, dtype=torch.float64).cumsum(0)
    state = true_state(model, 3, 5, 0.0, None)
    (end, reference), (last, record) = (
        simulate_from(model, state, times, track=True, kernels=k) for k in (False, True)
    )
    assert torch.equal(last.ensemble, end.ensemble) and last.steps == end.steps
    assert record.keys() == reference.keys()
    assert all(torch.equal(record[name], values) for name, values in reference.items())


@pytest.mark.parametrize("system", ["kuramoto_sivashinsky", "ocean"])
def test_the_truth_of_a_flow(system):
    dim, dynamics = DYNAMICS[system]()
    model, times = ring(dim, dynamics=dynamics), torch.tensor([1.3, 2.5], dtype=torch.float64)
    state = true_state(model, 3, 0, 0.0, None)
    reference, record = (simulate_from(model, state, times, kernels=k)[1] for k in (False, True))
    np.testing.assert_allclose(record["y"], reference["y"], 1e-9, 1e-9, equal_nan=False)
