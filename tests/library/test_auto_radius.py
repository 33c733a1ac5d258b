"""The radius that each run finds for itself."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from library_cases import assert_close, no_filter_warnings, random_tensor, with_one_warning
from scipy import stats

import torch_engsf as te
from torch_engsf._filters.adaptive.radius import left_out_errors, radius_step
from torch_engsf._maths.radii.ladder import Ladder

FINDERS = pytest.mark.parametrize("kind", [te.LETKF, te.LocalEnGSF, te.IteratedEnGSF])
BOTH_PATHS = pytest.mark.parametrize("kernels", ["auto", False])


def waves(device, length, positions=None, size=96, every=2, memory=0.8, unit=1.0):
    """A field on a ring that forgets itself, with correlations over `length` variables."""
    gap = np.abs(np.arange(size)[:, None] - np.arange(size))
    chord = size / np.pi * np.sin(np.pi * gap / size)
    covariance = unit**2 * (np.exp(-0.5 * (chord / length) ** 2) + 1e-4 * np.eye(size))
    return te.StateSpaceModel(
        te.Linear(memory, (1 - memory**2) * covariance),
        te.Observation(range(0, size, every), noise=0.3 * unit**2),
        te.Gaussian(torch.zeros(size, dtype=torch.float64), covariance),
        positions=positions or te.Positions.ring(size),
    ).to(device)


def twin(model, cycles, batch):
    times = np.arange(1.0, cycles + 1)
    return times, *te.simulate(model, times, batch=batch)


@pytest.mark.parametrize(("members", "observations"), [(9, 4), (5, 11)])
def test_the_closed_form_is_the_error_of_gains_made_without_each_member(members, observations):
    rng = np.random.default_rng(1)
    a = rng.standard_normal((members, 3))
    z = a @ rng.standard_normal((3, observations)) + rng.standard_normal((members, observations))
    a, z, taper = a - a.mean(0), z - z.mean(0), rng.uniform(0.1, 1, observations)
    squares = []
    for left_out in range(members):
        others = np.arange(members) != left_out
        joint = np.cov(np.c_[z, a][others].T)
        gain = np.linalg.solve(
            joint[:observations, :observations] + np.diag(1 / taper),
            joint[:observations, observations:],
        )
        error = a[left_out] - a[others].mean(0) - (z[left_out] - z[others].mean(0)) @ gain
        # Around the true mean, and not the others', a member's error is smaller by this share.
        squares.append(error**2 * (members - 1) / members + (gain**2).sum(0))
    found = left_out_errors(*map(torch.tensor, (a, z, taper[None])))
    assert_close(found[0], np.mean(squares, 0))


@FINDERS
@pytest.mark.parametrize(("length", "members"), [(1.5, 12), (8.0, 30)])
@no_filter_warnings
def test_it_does_as_well_as_the_best_of_many_fixed_radii(kind, length, members, device):
    model = waves(device, length)
    times, truth, y = twin(model, 80, 6)
    settings = {"forecasts": 2} if kind is te.IteratedEnGSF else {"inflation": "adaptive"}

    def rmse(radius, **block):
        filter = kind(radius, **settings, **block)
        with warnings.catch_warnings():
            warnings.simplefilter("error" if radius == "auto" else "ignore", te.FilterWarning)
            result = te.assimilate(model, filter, y, times, members=members, truth=truth)
        return result.history["rmse"][:, 30:].mean(1).cpu().numpy()

    fixed = [rmse(length * x, block=length * x / 4) for x in (0.5, 1, 1.5, 2.2, 3.3, 8)]
    ratios = rmse("auto") / min(fixed, key=np.mean)
    assert ratios.mean() < 1.05 + 3 * stats.sem(ratios)
    assert max(map(np.mean, fixed)) > 1.1 * min(map(np.mean, fixed))  # the radius does matter


def test_the_radius_grows_with_the_correlations_and_with_the_members(device):
    def found(length, members):
        times, _, y = twin(model := waves(device, length), 40, 4)
        result = te.assimilate(model, te.LETKF("auto"), y, times, members=members)
        return result.history["radius"][:, 20:].mean(1)

    short, long, more = found(2.0, 10), found(6.0, 10), found(6.0, 60)
    assert 2 * short.max() < long.min()
    assert long.max() < more.min()


ANGLES = 2 * np.pi * np.arange(96) / 96
SAME_RINGS = {
    "millimetres": (1e-3, te.Positions(1e-3 * np.arange(96) + 5, period=0.096)),
    "light years": (1e16, te.Positions.grid([96], spacing=1e16, periodic=True)),
    "equator": (6371 * ANGLES[1], te.Positions.sphere(np.zeros(96), np.degrees(ANGLES))),
}


@pytest.mark.parametrize("name", SAME_RINGS)
def test_the_units_of_space_and_of_the_state_do_not_matter(name, device):
    spacing, positions = SAME_RINGS[name]
    times, _, y = twin(model := waves(device, 1.5), 12, 2)
    plain, other = (
        te.assimilate(own, te.LocalEnGSF("auto", block=block), unit * y, times, members=10)
        for own, unit, block in [
            (model, 1.0, 1e-3),
            (waves(device, 1.5, positions, unit=1e3), 1e3, 1e-3 * spacing),
        ]
    )
    assert plain.history["radius"].unique().numel() > 1
    assert_close(other.history["radius"] / spacing, plain.history["radius"], 1e-6)
    assert_close(other.mean / 1e3, plain.mean, 1e-5)


RNG = np.random.default_rng(0)
LATITUDE, LONGITUDE = np.arange(40.0, 60)[:, None], np.arange(20.0)
SPACES = {
    "ring": (te.Positions.ring(40, parameters=2), 1),
    "circle": (te.Positions(np.c_[np.cos(ANGLES), np.sin(ANGLES)]), 1),
    "plane": (te.Positions.grid((30, 20)), 2),
    "scattered": (te.Positions(RNG.uniform(size=(900, 2))), 2),
    "box": (te.Positions.grid((12, 12, 12), periodic=True), 3),
    "map": (te.Positions.sphere(LATITUDE, LONGITUDE), 2),
    "columns": (te.Positions.sphere(LATITUDE, LONGITUDE, height=np.arange(3.0)[:, None, None]), 2),
    "one place": (te.Positions(np.zeros(4)), 1),
    "no place": (te.Positions(np.full(4, np.nan)), 1),
}


@pytest.mark.parametrize("name", SPACES)
def test_any_positions_serve(name, device):
    positions, axes = SPACES[name]
    ladder, dim = Ladder(positions.coordinates, positions.space, None), len(positions.coordinates)
    assert ladder.search(0.1).axes == axes
    model = te.StateSpaceModel(
        te.Linear(0.9, 0.1),
        te.Observation(range(0, dim, 3), noise=0.2),
        te.Gaussian(torch.zeros(dim), 1.0),
        positions=positions,
    ).to(device)
    times, _, y = twin(model, 4, 2)
    history = te.assimilate(model, te.LETKF("auto", inflation=1.0), y, times, members=8).history
    assert (history["spread"] < history["forecast_spread"]).all()
    assert np.isin(history["radius"].cpu(), ladder.radii.astype(np.float32)).all()


@FINDERS
@BOTH_PATHS
def test_a_seeds_result_depends_neither_on_its_batch_nor_on_a_restart(kind, kernels, device):
    times, _, y = twin(model := waves(device, 3.0, size=24), 36, 5)
    options = {"members": 6, "kernels": kernels}
    whole = te.assimilate(model, kind("auto"), y, times, **options)
    assert (whole.history["radius"].std(0) > 0).any()  # the runs do differ
    first = te.assimilate(model, kind("auto"), y[3:4, :20], times[:20], seed=3, **options)
    state = pickle.loads(pickle.dumps(first.state))
    rest = te.assimilate(model, kind("auto"), y[3:4, 20:], times[20:], state=state, kernels=kernels)
    assert_close(rest.mean, whole.mean[3:4, 20:], 1e-8)
    assert_close(rest.history["radius"], whole.history["radius"][3:4, 20:])
    assert_close(rest.state.radius, whole.state.radius[3:4], 1e-8)


@BOTH_PATHS
def test_runs_with_their_own_times_and_lengths_go_as_they_would_alone(kernels, device):
    times, _, y = twin(model := waves(device, 3.0, size=24), 6, 3)
    own, lengths = np.stack([times, 2 * times, times]), [6, 6, 4]
    options = {"members": 6, "kernels": kernels}
    whole = te.assimilate(model, te.LETKF("auto"), y, own, lengths=lengths, **options)
    for run, length in enumerate(lengths):
        data = y[run, :length], own[run, :length]
        alone = te.assimilate(model, te.LETKF("auto"), *data, seed=run, **options)
        assert_close(whole.mean[run, :length], alone.mean[0], 1e-8)
        assert_close(whole.state.radius[run], alone.state.radius[0], 1e-8)


@BOTH_PATHS
def test_a_run_that_blows_up_leaves_the_others_their_radii(kernels, device):
    times, _, y = twin(model := waves(device, 3.0, size=24), 6, 3)
    options = {"members": 6, "kernels": kernels}
    sound = te.assimilate(model, te.LocalEnGSF("auto"), y, times, **options)
    blast = torch.tensor([1, torch.nan, 1], device=device).view(3, 1, 1)
    model.dynamics = te.Map(
        lambda x, t: 0.8 * x * (blast if t == 3 else 1), model.dynamics.noise.tensor
    )
    with pytest.warns(te.FilterWarning, match="1 of 3 runs blew up"):
        result = te.assimilate(model, te.LocalEnGSF("auto"), y, times, **options)
    assert result.history["radius"][1, 3:].isnan().all()
    assert_close(result.history["radius"][::2], sound.history["radius"][::2])
    assert_close(result.mean[::2], sound.mean[::2], 1e-8)


def test_steps_and_a_loop_of_ones_own_give_the_series(device):
    times, _, y = twin(model := waves(device, 3.0, size=24), 6, 2)
    filter = te.LETKF("auto")
    whole = te.assimilate(model, filter, y, times, members=8)
    job = te.Assimilator(model, filter, members=8, batch=2)
    state = job.state
    for time, row in zip(times, y.unbind(1), strict=True):
        job.step(row, time)
        state, _ = te.analyse(model, filter, te.forecast(model, filter, state, time), row)
    for last in (job.state, state):
        assert_close(last.ensemble, whole.state.ensemble, 1e-8)
        assert_close(last.radius, whole.state.radius, 1e-8)


@pytest.mark.filterwarnings("ignore::torch_engsf.FilterWarning")
def test_a_run_with_a_lost_patch_narrows_its_radius(device):
    times, _, y = twin(model := waves(device, 6.0), 30, 2)
    y[1, :, 10:16] += 8 * (-1) ** torch.arange(6, device=device)  # rougher than any member
    radius = te.assimilate(model, te.LETKF("auto"), y, times, members=20).state.radius
    assert radius[1] < 0.8 * radius[0]


def test_a_run_that_observes_nothing_keeps_its_radius(device):
    times, _, y = twin(model := waves(device, 8.0, size=24), 5, 2)
    y[0] = torch.nan
    result = te.assimilate(model, te.LETKF("auto"), y, times, members=8)
    assert_close(result.state.radius[0], 4.0)  # where the four nearest sensors are
    assert result.state.radius[1] != 4


@pytest.mark.parametrize("period", [2, 3, 4, 7, 8, 12])
def test_no_period_of_the_data_hides_from_the_search(period):
    tried = {cycle % period for cycle in range(100, 100 + 60 * period) if radius_step(cycle)}
    assert len(tried) == period


@pytest.mark.parametrize("lag", [2, "all"])
def test_smoothing_gains_on_filtering(lag, device):
    times, truth, y = twin(model := waves(device, 4.0, size=48, memory=0.95), 40, 4)
    result = te.assimilate(model, te.LETKF("auto"), y, times, members=30, lag=lag)
    filtered, smoothed = (x - truth for x in (result.mean, result.history["smoothed_mean"]))
    assert (smoothed.square().mean((1, 2)) < 0.9 * filtered.square().mean((1, 2))).all()


def test_the_gradient_is_that_at_the_radii_found(device):
    def log_likelihood(forcing):
        prior = te.Gaussian(torch.linspace(-2, 4, 16, dtype=torch.float64), 0.5)
        model = te.StateSpaceModel(te.Lorenz95(16, forcing), te.Observation(noise=2.0), prior)
        y, times = random_tensor(3, 5, 16, device=device), 0.05 * np.arange(1, 6)
        result = te.assimilate(model.to(device), te.LocalEnGSF("auto"), y, times, members=10)
        return result.log_likelihood.sum()

    forcing = torch.tensor(8.0, dtype=torch.float64, requires_grad=True)
    log_likelihood(forcing).backward()
    assert_close(forcing.grad, (log_likelihood(8 + 1e-6) - log_likelihood(8 - 1e-6)) / 2e-6, 1e-5)


def test_the_letkf_adapts_and_rotates_by_default_only_under_auto():
    auto, fixed, told = te.LETKF("auto"), te.LETKF(3), te.LETKF("auto", inflation=1.0, rotate=False)
    assert (auto.inflation, auto.rotate) == (None, True)
    for filter in (fixed, told):
        assert (filter.inflation.tensor.item(), filter.rotate) == (1.0, False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: te.EnKF(radius="auto"), "Only LETKF, LocalEnGSF and IteratedEnGSF"),
        (lambda: te.EnSRF(radius="auto"), "Only LETKF, LocalEnGSF and IteratedEnGSF"),
        (lambda: te.LETKF("adaptive"), "give 'auto', a number above 0, or None"),
        (lambda: te.LETKF(("auto", 5.0)), "A part of radius"),
    ],
)
def test_what_cannot_find_a_radius_says_so(make, message):
    with pytest.raises(te.InputError, match=message):
        make()


@FINDERS
def test_a_large_state_without_a_radius_is_told_of_auto_once(kind, device):
    times, _, y = twin(model := waves(device, 2.0), 3, 1)
    job = te.Assimilator(model, kind(), members=10)
    with_one_warning('radius="auto"', lambda: [job.step(y[:, k], times[k]) for k in range(3)])


@no_filter_warnings
@pytest.mark.parametrize(("filter", "members"), [(te.ETKF(), 10), (te.LETKF(), 100)])
def test_a_global_filter_and_ample_members_are_not(filter, members, device):
    times, _, y = twin(model := waves(device, 2.0), 2, 1)
    assert te.assimilate(model, filter, y, times, members=members).mean.isfinite().all()
