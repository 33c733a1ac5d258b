import numpy as np
import pytest
import torch
from exact_kalman import DENSE
from library_cases import (
    WIDE,
    assert_close,
    filters_where,
    linear_model,
    make_filter,
    ring_model,
    to_numpy,
)
from scipy import linalg, special

import torch_engsf as te
from torch_engsf._maths import localisation
from torch_engsf._maths.neighbours import gaspari_cohn
from torch_engsf._maths.random import Stream, normal, split, stream_key

every_localised_filter = pytest.mark.parametrize("name", filters_where(lambda f: f.radius))


def taper(r):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r.clip(1))
    return np.select([r <= 1, r < 2], [near, far], 0.0)


def dense_taper(points, targets, period, radius):
    offsets = np.abs(points[:, None] - targets)
    for axis in np.flatnonzero(period):
        wrapped = offsets[..., axis] % period[axis]
        offsets[..., axis] = np.minimum(wrapped, period[axis] - wrapped)
    return taper(np.nan_to_num(np.linalg.norm(offsets, axis=-1)) / radius)


def test_gaspari_cohn():
    r = np.linspace(0, 3, 301)
    assert_close(gaspari_cohn(r), taper(r), 1e-13)
    assert_close(gaspari_cohn(np.array([0, 1, 2, np.inf])), [1, 5 / 24, 0, 0])


def test_grids_are_row_major():
    positions = te.Positions.grid((2, 3), spacing=0.5, periodic=True, parameters=1)
    assert_close(positions.coordinates[[1, 3]], [[0, 0.5], [0.5, 0]])
    assert np.isnan(positions.coordinates[6]).all()
    assert_close(positions.period, [1, 1.5])


_scattered = np.random.default_rng(0).uniform(-5, 5, (30, 2))
LAYOUTS = {
    "ring": (te.Positions.ring(17), np.arange(0.0, 17, 3)),
    "grid": (te.Positions.grid((5, 6)), _scattered[:9] + 3),
    "torus": (te.Positions.grid((9, 4), periodic=True), _scattered[:9]),
    "cylinder": (te.Positions(_scattered, period=[0, 7]), _scattered[:12] + 0.3),
    "parameters": (te.Positions.ring(12, parameters=2), [1.0, np.nan, 7.5]),
    "only global observations": (te.Positions.ring(6), [np.nan, np.nan]),
    "shared positions": (te.Positions([0, 0, 4, 4, 4, 20]), [0.5, 3.0]),
}


def located_model(positions, sites, device):
    m, n = len(positions.coordinates), len(sites)
    H = np.random.default_rng(1).standard_normal((n, m)) / np.sqrt(m)
    observation = te.Observation(H, np.linspace(0.5, 1.5, n), positions=sites)
    prior = te.Gaussian(np.zeros(m), 1.0)
    return te.StateSpaceModel(te.Linear(1.0), observation, prior, positions=positions).to(device), H


def tapers_in_use(model, radius, block, n):
    like = model.prior.mean.tensor
    found = np.full((len(like), n), np.nan)
    for variables, (indices, values) in model.localisation(radius, block, like).groups:
        for own, near, weights in zip(*map(to_numpy, (variables, indices, values)), strict=True):
            found[own] = np.bincount(near, weights, minlength=n)
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
def test_neighbour_lists_equal_the_dense_taper(layout, device):
    positions, sites = LAYOUTS[layout]
    model, _ = located_model(positions, sites, device)
    targets = np.reshape(sites, (len(sites), -1))
    expected = dense_taper(positions.coordinates, targets, positions.period, 1.6)
    assert_close(tapers_in_use(model, 1.6, None, len(sites)), expected)


def test_a_block_sees_what_its_centre_sees(device):
    centres = np.repeat([1.0, 4.0, 6.5], [3, 3, 2])[:, None]
    expected = dense_taper(centres, np.arange(0.0, 8, 2)[:, None], [8], 1.5)
    assert_close(tapers_in_use(ring_model(device), 1.5, 3.0, 4), expected)


def test_neighbour_lists_do_not_widen_with_the_state(device):
    model = ring_model(device, dim=4000)
    lists = model.localisation(3.0, None, model.prior.mean.tensor)
    assert lists.groups[0].observations.indices.shape == (4000, 6)
    assert lists.predecessors.indices.shape[1] <= 6


class LocalProblem:
    """One analysis of 9 members with a value missing, whitened by hand."""

    def __init__(self, layout, device, radius=1.6):
        positions, sites = LAYOUTS[layout]
        self.model, H = located_model(positions, sites, device)
        self.state = te.initial_state(self.model, te.EnKF(), members=9)
        self.y = np.r_[np.nan, np.cos(np.arange(1, len(H)))]
        x, scale = to_numpy(self.state.ensemble[0]), np.linspace(0.5, 1.5, len(H)) ** -0.5
        self.mean, self.a = x.mean(0), x - x.mean(0)
        self.z = self.a @ H.T * scale * ~np.isnan(self.y)
        self.d = np.nan_to_num((self.y - H @ self.mean) * scale)
        sites = np.reshape(sites, (len(H), -1))
        self.tapers = dense_taper(positions.coordinates, sites, positions.period, radius)
        self.site_tapers = dense_taper(sites, sites, positions.period, radius)
        key = split(stream_key(self.state.seeds, Stream.ANALYSIS), 1)[0]
        noise = to_numpy(normal(key, 9, len(H), torch.float64)[0])
        self.noise = (noise - noise.mean(0)) * ~np.isnan(self.y)

    def analysed(self, filter):
        state, _ = te.analyse(self.model, filter, self.state, self.y)
        return to_numpy(state.ensemble[0]) - self.mean

    def each_variable(self, update):
        roots = np.sqrt(self.tapers)
        columns = [update(a, self.z * s, self.d * s) for a, s in zip(self.a.T, roots, strict=True)]
        return np.stack(columns, axis=1)


@pytest.fixture(params=["ring", "cylinder", "parameters", "shared positions"])
def local(request, device):
    return LocalProblem(request.param, device)


def test_letkf_is_hunts_formula_for_each_variable(local):
    def update(a, z, d):
        P = np.linalg.inv(8 * np.eye(9) + z @ z.T)
        return a @ P @ z @ d + linalg.sqrtm(8 * P).real @ a

    assert_close(local.analysed(te.LETKF(1.6)), local.each_variable(update))


def test_local_enkf_is_the_perturbed_update_for_each_variable(local):
    def update(a, z, d):
        return a + (d - z - local.noise) @ np.linalg.solve(z.T @ z + 8 * np.eye(len(d)), z.T @ a)

    assert_close(local.analysed(te.EnKF(radius=1.6)), local.each_variable(update))


def test_local_ensrf_is_the_serial_loop_with_a_tapered_gain(local):
    x, misses = local.a, local.z - local.d
    for j in range(len(local.d)):
        miss = misses[:, j].mean()
        z = misses[:, j] - miss
        total = z @ z / 8 + 1
        move = -(miss + z / (1 + total**-0.5))
        x = x + np.outer(move, local.tapers[:, j] * (z @ x) / 8 / total)
        misses = misses + np.outer(move, local.site_tapers[j] * (z @ misses) / 8 / total)
    assert_close(local.analysed(te.EnSRF(radius=1.6)), x)


def test_local_engsf_moves_members_by_the_mixtures_conditional_mean(local):
    beta, shrink = 0.4, np.sqrt(0.6)

    def update(a, z, d):
        precision = np.linalg.inv(beta * z.T @ z / 8 + np.eye(len(d)))
        K = beta * a @ z / 8 @ precision

        def conditional_mean(u, kernels):
            gaps = u - shrink * z[kernels]
            weights = special.softmax(-0.5 * np.sum(gaps @ precision * gaps, axis=1))
            off_centre = shrink * np.mean(a[kernels] - z[kernels] @ K)
            return weights @ (shrink * a[kernels] + gaps @ K) - off_centre

        own = [conditional_mean(u, np.arange(9) != i) for i, u in enumerate(z + local.noise)]
        return a - own - np.mean(a - own) + conditional_mean(d, np.arange(9))

    assert_close(
        local.analysed(te.LocalEnGSF(1.6, bandwidth=beta, inflation=1.0)),
        local.each_variable(update),
    )


def test_bandwidth_1_is_the_local_enkf(local):
    mixture = local.analysed(te.LocalEnGSF(1.6, bandwidth=1.0, inflation=1.0))
    assert_close(mixture, local.analysed(te.EnKF(radius=1.6)))


def filtered(filter, device, **options):
    model, times = ring_model(device, dim=10), [0.05, 0.15]
    _, y = te.simulate(model, times, batch=2)
    return te.assimilate(model, filter, y, times, members=12, **options)


@pytest.mark.parametrize("kind", [te.EnKF, te.EnSRF, te.LETKF, te.LocalEnGSF, te.IteratedEnGSF])
def test_a_wide_radius_is_the_global_filter(kind, device):
    settings = {"bandwidth": 0.5} if issubclass(kind, te.LocalEnGSF) else {}
    wide, plain = (filtered(kind(radius=radius, **settings), device) for radius in (WIDE, None))
    assert_close(wide.state.ensemble, plain.state.ensemble, 1e-8)
    assert_close(wide.log_likelihood, plain.log_likelihood, 1e-8)


@every_localised_filter
def test_chunks_change_nothing(name, device, monkeypatch):
    filter = make_filter(name, device, radius=2.0)
    whole = filtered(filter, device, lag=1)
    monkeypatch.setattr(localisation, "CHUNK_ELEMENTS", 500)
    for series, values in filtered(filter, device, lag=1).history.items():
        assert_close(values, whole.history[series])


@pytest.mark.parametrize("kind", [te.EnKF, te.LETKF, te.LocalEnGSF])
def test_uneven_blocks_put_every_variable_back_in_its_place(kind, device):
    settings = {"bandwidth": 0.5} if kind is te.LocalEnGSF else {}
    blocks = filtered(kind(radius=WIDE, block=3, **settings), device, lag=1)
    single = filtered(kind(radius=WIDE, **settings), device, lag=1)
    assert_close(blocks.history["smoothed_mean"], single.history["smoothed_mean"], 1e-8)


@every_localised_filter
def test_variables_out_of_reach_are_neither_moved_nor_inflated(name, device):
    model = ring_model(device, dim=12)
    filter = make_filter(name, device, radius=1.0, inflation=1.3)
    state = te.initial_state(model, filter, members=10)
    y = [[3.0] + [np.nan] * 5]
    after = te.assimilate(model, filter, y, [0.0], state=state).state
    for change in (after.mean - state.mean, after.std - state.std):
        assert (change[0].abs() > 1e-10).nonzero().flatten().tolist() == [0, 1, 11]


@every_localised_filter
def test_dense_noise_is_refused(name, device):
    model = linear_model(DENSE, device)
    with pytest.raises(te.InputError, match=r"dense matrix.*radius=None"):
        te.assimilate(model, make_filter(name, device), DENSE.observations(1), DENSE.times)
