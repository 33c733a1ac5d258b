"""`invert` against exact posteriors."""

import io

import numpy as np
import pytest
import torch
from library_cases import assert_close, assert_unbiased, no_filter_warnings, to_numpy
from test_device_readiness import WAITING, NoUploads, OnMetaOnly, Operations

import torch_engsf as te

pytestmark = no_filter_warnings

_draws = np.random.default_rng(0)
H, Y = _draws.standard_normal((4, 5)), np.array([1.0, np.nan, -0.5, 2.0])
MEAN, COV = np.linspace(-1, 1, 5), 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
R = 0.3 * np.eye(4) + 0.1


def exact(mean, cov, H, R, y):
    """The posterior's mean and covariance, in information form."""
    seen = ~np.isnan(y)
    weighted = np.linalg.solve(R[np.ix_(seen, seen)], H[seen]).T
    posterior = np.linalg.inv(np.linalg.inv(cov) + weighted @ H[seen])
    return mean + posterior @ weighted @ (y[seen] - H[seen] @ mean), posterior


def prior_on(device):
    return te.Gaussian(MEAN, COV).to(device)


def bent(x, t):
    return x[..., :4] + 0.2 * x[..., 1:].square()


@pytest.mark.parametrize("passes", [1, 4])
def test_a_linear_problem_has_the_exact_posterior(passes, device):
    result = te.invert(
        prior_on(device), te.Observation(H, R), Y, members=500, passes=passes, batch=40
    )
    mean, cov = exact(MEAN, COV, H, R, Y)
    assert result.ensemble.shape == (40, 500, 5) and result.misfit.shape == (40, passes)
    assert_unbiased(result.mean, mean, bias=2 / 500)
    assert_unbiased(result.std.square(), cov.diagonal(), bias=2 / 500)


@pytest.mark.parametrize(("members", "dim", "data"), [(30, 5, 4), (30, 5, 50), (8, 12, 20)])
def test_given_members_get_the_kalman_update_of_their_own_moments(members, dim, data, device):
    draws = np.random.default_rng(1)
    x, H = draws.standard_normal((members, dim)) + 1e3, draws.standard_normal((data, dim))
    y, cov = H @ x[0], np.cov(x.T)
    result = te.invert(torch.tensor(x, device=device), te.Observation(H, 0.5), y)
    gain = np.linalg.solve(H @ cov @ H.T + 0.5 * np.eye(data), H @ cov).T
    assert_close(result.mean[0], x.mean(0) + gain @ (y - H @ x.mean(0)), 1e-8)
    assert_close(np.cov(to_numpy(result.ensemble[0]).T), cov - gain @ H @ cov, 1e-8)
    assert_close(result.misfit[0, 0], np.mean((x @ H.T - y) ** 2) / 0.5, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_20000_observations_need_no_square_array(dtype, device):
    draws = np.random.default_rng(2)
    H = draws.standard_normal((20_000, 5))
    y = torch.tensor(H @ MEAN[::-1] + draws.standard_normal(20_000), dtype=dtype)
    with Operations() as operations:
        result = te.invert(prior_on(device).to(dtype), te.Observation(H), y, members=40)
    cov = np.linalg.inv(np.linalg.inv(COV) + H.T @ H)
    mean, sd = MEAN + cov @ H.T @ (to_numpy(y) - H @ MEAN), np.sqrt(cov.diagonal())
    assert operations.largest <= 2 * 40 * 20_040
    assert_close((to_numpy(result.mean[0]) - mean) / sd, 0, 0.05)
    assert_close(to_numpy(result.std[0]) / sd, 1, 0.01)


def test_passes_bring_a_nonlinear_problem_to_its_posterior(device):
    grid = np.linspace(-4, 4, 8001)
    weights = np.exp(-(grid**2) / 2 - (np.exp(grid) - 3) ** 2 / 0.02)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    prior, observation = (
        te.Gaussian(0.0, 1.0).to(device),
        te.Observation(lambda x, t: x.exp(), 0.01),
    )
    one, many = (te.invert(prior, observation, [3.0], members=500, passes=k) for k in (1, 12))
    assert abs(many.mean.item() - mean) < 0.3 * sd < 0.3 * abs(one.mean.item() - mean)
    assert sd < many.std.item() < 1.3 * sd  # a few members lag behind the rest


def test_counts_give_the_poisson_posterior(device):
    counts, grid = np.array([31.0, 24, np.nan, 27, 35]), np.linspace(1, 5, 4001)
    logs = np.nansum(counts) * grid - 4 * np.exp(grid) - (grid - 3) ** 2 / 0.5
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    prior = te.Gaussian(3.0, 0.25).to(device)
    likelihood = te.Likelihood(lambda x, t: torch.distributions.Poisson(x.exp().expand(-1, -1, 5)))
    result = te.invert(prior, likelihood, counts, members=500, passes=8)
    assert abs(result.mean.item() - mean) < 0.25 * sd
    assert sd < result.std.item() < 1.3 * sd
    with pytest.raises(te.InputError, match="outside the support"):
        te.invert(prior, likelihood, -counts)


@pytest.mark.parametrize(
    ("cause", "forward"),
    [
        ("only their variance", te.Likelihood(lambda x, t: torch.distributions.Normal(0, x.exp()))),
        ("all members predict the same", te.Observation(lambda x, t: 0 * x)),
    ],
)
def test_data_that_teach_nothing_are_said(cause, forward, device):
    with pytest.warns(te.FilterWarning, match=cause):
        te.invert(prior_on(device), forward, np.ones(5))


def field_problem(device):
    prior = te.GaussianField(np.array(0.0), te.Positions.grid((24, 24)), 1.0, 3.0).to(device)
    wells = te.Observation(np.arange(0, 576, 3), 0.05)
    world = te.StateSpaceModel(te.Linear(1.0), wells, prior)
    return world, *(values[:, 0] for values in te.simulate(world, [0.0]))


def test_a_radius_lets_few_members_near_the_exact_posterior(device):
    world, truth, y = field_problem(device)
    points = world.positions.coordinates
    cov = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 3)
    mean, cov = exact(np.zeros(576), cov, np.eye(576)[::3], 0.05 * np.eye(192), to_numpy(y[0]))
    local = te.invert(world.prior, world.observation, y, members=40, passes=2, radius=2.0, block=2)
    with pytest.warns(te.FilterWarning, match="does not fit the data.*radius"):
        plain = te.invert(world.prior, world.observation, y, members=40, passes=2)
    best, near, far = (
        np.std(to_numpy(x) - to_numpy(truth)) for x in (mean, local.mean, plain.mean)
    )
    assert near < 1.2 * best < far
    assert local.std.square().mean().item() == pytest.approx(cov.diagonal().mean(), rel=0.3)


def test_one_pass_has_the_letkfs_moments(device):
    world, _, y = field_problem(device)
    result = te.invert(world.prior, world.observation, y, members=10, passes=1, radius=2.0)
    filtered = te.assimilate(world, te.LETKF(2.0), y, [0.0], members=10)
    assert_close(result.mean, filtered.state.mean, 1e-8)
    assert_close(result.std, filtered.state.std, 1e-8)


def test_a_numpy_simulator_runs_once_a_pass_and_within_the_bounds(device):
    seen = []

    def simulator(x, t):
        seen.append(x)
        return np.sqrt(x[..., :2])

    observation = te.Observation(te.NumPyFunction(simulator), 0.01)
    result = te.invert(prior_on(device), observation, [0.1, 1.0], passes=3, bounds=(0, 1.5))
    assert [x.shape for x in seen] == [(1, 100, 5)] * 3
    assert all(x.min() >= 0 and x.max() <= 1.5 for x in [*seen, result.ensemble])


def test_a_failed_member_is_left_out_of_the_update(device):
    x = torch.tensor(np.random.default_rng(3).standard_normal((12, 5)), device=device)

    def failing(x, t):
        predicted = bent(x, t)
        predicted[:, 0], predicted[:, 1, 2], predicted[:, 5, 1] = torch.nan, torch.inf, torch.nan
        return predicted

    with pytest.warns(te.FilterWarning, match="2 of 12 simulations failed"):
        result = te.invert(x, te.Observation(failing, R), Y, passes=1)
    survivors = te.invert(x[2:], te.Observation(bent, R), Y, passes=1)
    assert_close(result.ensemble[:, 2:], survivors.ensemble)
    assert_close(result.misfit, survivors.misfit)
    assert result.redrawn.tolist() == [[2]] and result.ensemble.isfinite().all()


def test_redrawn_members_keep_the_posterior(device):
    draws = np.random.default_rng(4)

    def unreliable(x, t):
        return np.where(draws.random((*x.shape[:2], 1)) < 0.3, np.nan, x @ H.T)

    observation = te.Observation(te.NumPyFunction(unreliable), R)
    with pytest.warns(te.FilterWarning, match="redrawn"):
        result = te.invert(prior_on(device), observation, Y, members=500, batch=40)
    mean, cov = exact(MEAN, COV, H, R, Y)
    assert_unbiased(result.mean, mean, bias=2 / 500)
    assert_unbiased(result.std.square(), cov.diagonal(), bias=2 / 500)


def test_failures_spare_the_other_runs_and_the_gradients(device):
    scale = torch.tensor(1.0, dtype=torch.float64, device=device, requires_grad=True)

    def solved(scale):
        def forward(x, t):
            assert x.isfinite().all()
            return scale * (x[..., :1] + 1.5).sqrt()

        prior = te.Gaussian(np.array([[0.0], [-9.0]]), 1.0).to(device)
        with pytest.warns(te.FilterWarning, match=r"1 of 2 runs failed \(seed 1, in pass 0"):
            return te.invert(prior, te.Observation(forward, 0.1), [1.5], members=40)

    result = solved(scale)
    assert result.failed_at.tolist() == [-1, 0] and result.redrawn[0, 0] > 0
    assert result.ensemble[1].isnan().all()
    (gradient,) = torch.autograd.grad(result.mean[0, 0], scale)
    assert_close(gradient, (solved(1 + 1e-6).mean - solved(1 - 1e-6).mean)[0, 0] / 2e-6, 1e-6)


@pytest.mark.parametrize("radius", [None, 1.5])
def test_gradients_match_finite_differences(radius, device):
    def solved(y, noise, length):
        prior = te.GaussianField(y.new_zeros(()), te.Positions.ring(5), 1.0, length)
        observation = te.Observation(bent, noise, positions=range(4))
        result = te.invert(prior, observation, y, members=6, passes=3, radius=radius)
        return result.mean, result.std, result.misfit

    values = [np.nan_to_num(Y), 0.3, 1.2]
    values = [torch.tensor(v, dtype=torch.float64, device=device).requires_grad_() for v in values]
    assert torch.autograd.gradcheck(solved, values, fast_mode=True)


def test_a_run_is_the_same_in_any_batch_and_no_data_leave_the_prior(device):
    y, observation = np.stack([np.full(4, np.nan), Y]), te.Observation(bent, 0.3)
    both = te.invert(prior_on(device), observation, y, members=20, seed=5)
    alone = te.invert(prior_on(device), observation, Y, members=20, seed=6)
    assert_close(both.ensemble[1], alone.ensemble[0])
    model = te.StateSpaceModel(te.Linear(1.0), observation, prior_on(device))
    assert_close(
        both.ensemble[0], te.initial_state(model, te.EnKF(), members=20, seed=5).ensemble[0]
    )


def test_a_saved_pass_resumes_to_the_same_result(device):
    arguments, files = (prior_on(device), te.Observation(bent, 0.3), Y), []

    def save(result):
        files.append(io.BytesIO())
        torch.save(result, files[-1])

    whole = te.invert(*arguments, callback=save)
    state = torch.load(io.BytesIO(files[1].getvalue()))
    resumed = te.invert(*arguments, state=state)
    assert torch.equal(resumed.ensemble, whole.ensemble) and torch.equal(
        resumed.misfit, whole.misfit
    )
    with pytest.raises(te.InputError, match="arguments it was begun with"):
        te.invert(*arguments, state=state, passes=5)


@pytest.mark.parametrize("radius", [None, 1.5])
@pytest.mark.parametrize("members", [3, 10])
def test_a_pass_stays_on_the_device(radius, members):
    prior = te.GaussianField(0.0, te.Positions.ring(5), 1.0, 2.0).to("meta")
    observation = te.Observation(bent, 0.3, positions=range(4)).to("meta")
    guards = NoUploads(), OnMetaOnly()

    def guard_the_second_pass(result):
        for guard in guards if result.passes_made == 1 else ():
            guard.__enter__()
        for guard in guards[::-1] if result.passes_made == 2 else ():
            guard.__exit__(None, None, None)

    options = {"members": members, "radius": radius, "batch": 2}
    y = torch.zeros(4, device="meta")
    te.invert(prior, observation, y, callback=guard_the_second_pass, **options)
    assert WAITING.intersection(guards[1].names) <= {"_linalg_eigh"}
    assert len(guards[1].names) > 100


@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("give Observation", {"observation": bent}),
        ("or your own members", {"prior": te.Lorenz63()}),
        ("the prior has 7", {"prior": np.eye(7, 5), "members": 9}),
        ("y has 3 components but the observation operator gives 4", {"y": np.ones(3)}),
        ("in one row", {"y": np.ones((1, 2, 4))}),
        ("infinite in run 0, component 1", {"y": [0, np.inf, 0, 0]}),
        ("numbers of runs disagree", {"y": np.ones((2, 4)), "batch": 3}),
        ("passes is 0", {"passes": 0}),
        ("where the variables lie", {"radius": 1.0}),
        ("where the observations lie", {"radius": 1.0, "positions": te.Positions.ring(5)}),
        (
            "dense matrix",
            {"radius": 1.0, "positions": te.Positions.ring(5), "observation": te.Observation(H, R)},
        ),
        ("from 0 to 4", {"observation": te.Observation([0, 1, 2, 5])}),
    ],
)
def test_bad_input_is_refused(cause, changes):
    good = {"prior": prior_on("cpu"), "observation": te.Observation(bent), "y": Y}
    with pytest.raises(te.InputError, match=cause):
        te.invert(**good | changes)
