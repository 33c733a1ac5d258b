"""Diffuse priors, precise and redundant sensors, and the precision of the products."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from library_cases import (
    assert_close,
    filters_where,
    make_filter,
    model_of,
    no_filter_warnings,
    random_tensor,
    to_numpy,
    with_one_warning,
)
from torch.utils._python_dispatch import TorchDispatchMode

import torch_engsf as te
from torch_engsf._loop.memory import bytes_per_run
from torch_engsf._maths import conditional_mean, gain, linalg

pytestmark = no_filter_warnings

MEMBERS = 60
LINEAR = filters_where(
    lambda f: not f.is_exact and (not f.uses_weights or getattr(f, "rule", None) == "adaptive")
)


def sensors(case, ratio):
    """H and the sensors' sds, for a prior of N(0, I) that is `ratio` times as wide as they."""
    rng = np.random.default_rng(0)
    if case == "twins":
        return np.array([[1.0, 0, 0], [1, 0, 0], [1, 1, 0]]), np.full(3, 1 / ratio)
    if case == "mixed":
        return np.array([[1.0, 1, 0], [1, -1, 0], [0, 1, 1]]), np.array([1 / ratio, 1, ratio**-0.5])
    count = {"nearly N": MEMBERS - 5, "more than N": 2 * MEMBERS}[case]
    return np.c_[rng.normal(size=(count, 2)), np.zeros(count)], np.full(count, count**0.5 / ratio)


def least_squares(x, H, sd, y):
    """The posterior's mean and sd for the members' own Gaussian, by one QR factorisation."""
    prior = np.linalg.inv(np.linalg.cholesky(np.cov(x.T)))
    q, r = np.linalg.qr(np.vstack([H / sd[:, None], prior]))
    root = np.linalg.inv(r)
    return root @ q.T @ np.r_[y / sd, prior @ x.mean(0)], np.linalg.norm(root, axis=1)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("case", ["twins", "mixed", "nearly N", "more than N"])
@pytest.mark.parametrize(("dtype", "ratio"), [("f4", 2e4), ("f8", 1e9)])
def test_precise_sensors_give_the_least_squares_answer(name, case, dtype, ratio, device):
    rng, (H, sd) = np.random.default_rng(1), sensors(case, ratio)
    x = rng.normal(size=(MEMBERS, 3)).astype(dtype)
    y = (H @ [0.5, -1, 0] + sd * rng.normal(size=len(H))).astype(dtype)
    observation = te.Observation(H, sd**2, positions=np.zeros(len(H)))
    prior, positions = te.Gaussian([0.0] * 3, 1.0), te.Positions(np.zeros(3))
    model = te.StateSpaceModel(te.Linear(1.0), observation, prior, positions=positions).to(device)
    filter, state = make_filter(name, device, inflation=1.0), torch.tensor(x, device=device)
    result = te.assimilate(model, filter, y[None], [1], state=te.State.from_ensemble(state))
    mean, std = least_squares(x.astype("f8"), H, sd, y)
    is_exact = isinstance(filter, te.ETKF | te.LETKF | te.EnSRF)
    tolerance = 0.03 if is_exact else 3 / MEMBERS**0.5
    assert result.mean.dtype == state.dtype
    assert np.abs((to_numpy(result.mean[0, 0]) - mean) / std).max() < tolerance
    assert np.abs(to_numpy(result.state.std[0]) / std - 1).max() < tolerance


@pytest.mark.parametrize("filter", [te.Kalman(), te.ETKF()], ids=["kalman", "etkf"])
def test_thousands_of_precise_sensors_leave_an_unobserved_variable_alone(filter, device):
    rng = np.random.default_rng(0)
    H = np.c_[rng.normal(size=(5000, 2)), np.zeros(5000)]
    y = H @ [1, -1, 0] + 0.005 * rng.normal(size=5000)
    model = te.StateSpaceModel(te.Linear(1.0), te.Observation(H, 2.5e-5), te.Gaussian([0.0] * 3, 1))
    narrow = te.assimilate(model.to(device), filter, y[None].astype("f4"), [1])
    x = to_numpy(te.initial_state(model, filter).ensemble[0]).astype("f8")
    mean, std = least_squares(x, H, np.full(5000, 0.005), y)
    assert_close((to_numpy(narrow.mean[0, 0]) - mean) / std, 0, 0.03)
    assert_close(to_numpy(narrow.std[0, 0]) / std, 1, 0.01)


@pytest.mark.parametrize("n", [3, 16])
def test_the_careful_gain_is_the_quick_one_with_the_same_roots(n, device, monkeypatch):
    a, z = (random_tensor(2, 7, k, device=device, seed=k).requires_grad_() for k in (5, n))

    def results():
        K = gain.Gain(a, z, 0.3)
        values = [K(z), K.log_density(z), K.posterior_variance(), K.symmetric_anomalies()]
        values += [K.serial_anomalies()] if n < 7 else []
        return [*values, *torch.autograd.grad(sum(v.square().sum() for v in values), (a, z))]

    quick = results()
    monkeypatch.setattr(gain, "condition_limit", lambda dtype: 1e-3)
    for careful, expected in zip(results(), quick, strict=True):
        assert_close(careful, expected)


def test_a_gain_that_does_not_look_is_nan_where_it_is_ill_conditioned(device):
    a = random_tensor(2, 7, 3, device=device)
    z = a * a.new_tensor([1.0, 1e6]).view(2, 1, 1)
    quick, careful = (gain.Gain(a, z, 0.3, careful)(z) for careful in (False, True))
    assert torch.equal(quick[0], careful[0])
    assert quick[1].isnan().all() and careful[1].isfinite().all()


@pytest.mark.parametrize(
    ("mean", "variance", "noise", "message"),
    [(0.0, 1e14, 1.0, "times as wide"), (1e6, 1.0, 1e-2, "subtract a constant")],
)
def test_what_float32_cannot_hold_gets_a_warning(mean, variance, noise, message, device):
    def run(dtype):
        observation = te.Observation(noise=noise)
        model = model_of(te.Linear(1.0), observation, [mean], variance, device, dtype)
        return te.assimilate(model, te.ETKF(), torch.full((1, 1), mean, dtype=dtype), [1])

    with_one_warning(message, lambda: run(torch.float32))
    assert_close(run(torch.float64).std, (1 / variance + 1 / noise) ** -0.5, 0.01)


class Products(TorchDispatchMode):
    """Notes the precision that torch is set to at each matrix product."""

    def __init__(self):
        super().__init__()
        self.precisions = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "matmul"):
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32(interface):
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    try:
        if interface == "older":
            torch.set_float32_matmul_precision("high")
        else:
            backends[0].fp32_precision = "tf32"
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend in backends:
            backend.fp32_precision = "none"


@pytest.mark.parametrize("name", ["kalman", "engsf", "letkf-localised", "iterated_engsf"])
@pytest.mark.parametrize("interface", ["older", "newer"])
def test_tf32_is_kept_from_the_filters_products(name, interface, device):
    dynamics, observation = te.Linear([[0.9, 0.1], [0, 1]], 0.1), te.Observation([[1.0, 0.0]])
    model = model_of(dynamics, observation, np.zeros(2), 1.0, device, torch.float32)
    with tf32(interface):
        with Products() as products:
            te.assimilate(model, make_filter(name, device), torch.ones(2), [1, 2], kernels=False)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        assert interface == "newer" or torch.get_float32_matmul_precision() == "high"
    assert products.precisions == {"ieee"}


def test_threads_leave_tf32_as_they_found_it(device):
    model = model_of(te.Linear([[0.9]], 0.1), te.Observation(), [0.0], 1.0, device, torch.float32)

    def precisions(seed):
        with Products() as products:
            te.assimilate(model, te.EnKF(), torch.ones(9), range(1, 10), seed=seed, kernels=False)
        return products.precisions

    with tf32("newer"), ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(precisions, range(16))) == {"ieee"}
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_svd_gets_no_more_matrices_than_cusolver_has_room_for(device, monkeypatch):
    sizes, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda x: sizes.append(len(x)) or svd(x))
    factors = random_tensor(256, 40, 2, 2, device=device)
    roots = linalg.gram_root(factors)
    assert sum(sizes) == 10240 and max(sizes) <= 4096
    assert_close(roots @ roots, factors @ factors.mT)


def test_a_wide_solve_is_cut_into_pieces(device, monkeypatch):
    widths, solve = [], torch.linalg.solve_triangular
    monkeypatch.setattr(
        torch.linalg,
        "solve_triangular",
        lambda a, b, upper: widths.append(b.shape[-1]) or solve(a, b, upper=upper),
    )
    right = random_tensor(2, 1, 600_000, device=device)
    assert_close(linalg.solve_lower(right.new_full((2, 1, 1), 2.0), right), right / 2)
    assert max(widths) <= 524_280


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_roots_by_products_are_those_by_eigenvalues(dtype, device):
    eps, least = torch.finfo(dtype).eps, 1 / (1 + gain.condition_limit(dtype))
    vectors, _ = torch.linalg.qr(random_tensor(5, 12, 12, device=device))
    values = least ** torch.linspace(0, 1, 12, dtype=torch.float64, device=device)
    root, _ = linalg.iterated_roots(((vectors * values) @ vectors.mT).to(dtype), least)
    assert_close(root.double(), (vectors * values.sqrt()) @ vectors.mT, eps / least**0.5)

    factor = random_tensor(5, 6, 3, device=device)  # singular, as under an exact constraint
    root = linalg._root_by_products((factor @ factor.mT).to(dtype), 2 * eps).double()
    assert_close(root @ root.mT, factor @ factor.mT, 100 * max(eps, 1e-11))
    null = torch.linalg.svd(factor).U[..., 3:]
    assert (null.mT @ root).abs().max() < 0.3 * max(eps, 1e-13) ** 0.5


def test_attention_that_stores_its_weights_is_counted_and_cut_into_pieces(device, monkeypatch):
    filter, cuda = te.LocalEnGSF(2.0, bandwidth=0.5), torch.device("cuda")
    fused = bytes_per_run(filter, 400, 40, torch.float64, torch.device("cpu"))
    assert bytes_per_run(filter, 400, 40, torch.float32, cuda) == fused / 2
    assert bytes_per_run(filter, 400, 40, torch.float64, cuda) > fused + 2 * 40 * 400**2 * 8

    a, z, u = (random_tensor(2, 5, rows, 3, device=device, seed=rows) for rows in (6, 6, 7))
    whole = conditional_mean.leave_one_out_means(a, z, u, a.new_full((1, 1, 1, 1), 0.5))
    monkeypatch.setattr(conditional_mean, "has_fused_attention", lambda *_: False)
    monkeypatch.setattr(conditional_mean, "WEIGHTS_AT_ONCE", 2 * 6 * 7)
    assert_close(
        conditional_mean.leave_one_out_means(a, z, u, a.new_full((1, 1, 1, 1), 0.5)), whole
    )
