"""What can be proved about running on a GPU without one."""

import warnings

import numpy as np
import pytest
import torch
from exact_kalman import DENSE, VARYING
from library_cases import (
    FILTERS,
    GLOBAL_FILTERS,
    OF_A_CYCLE,
    assert_close,
    every_ensemble_filter,
    linear_model,
    make_filter,
    ring_model,
)
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_engsf as te
from torch_engsf._loop.backends.eager import Eager
from torch_engsf._loop.cycle import cycle
from torch_engsf._loop.series.history import derive
from torch_engsf._maths.resampling import SCHEMES

# On CUDA these read a status or a size back, although they run on `meta` without complaint.
WAITING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "cholesky_inverse",
    "cholesky_solve",
    "linalg_eig",
    "linalg_lstsq",
    "linalg_matrix_exp",
    "linalg_pinv",
    "multinomial",
}


class Operations(TorchDispatchMode):
    """Lists the operations that compute something."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.names.append(func.overloadpacket.__name__)
            sizes = [x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
            self.largest = max([self.largest, *sizes])
        return result


class OnMetaOnly(Operations):
    """Refuses host tensors, and thereby copies in either direction."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func is not torch.ops.aten._local_scalar_dense.default, "a value is read back"
        result = super().__torch_dispatch__(func, types, args, kwargs)
        for tensor in tree_leaves((args, kwargs, result)):
            if isinstance(tensor, torch.Tensor):
                assert tensor.is_meta, f"{func} meets a tensor on {tensor.device}"
        return result


class NoUploads(TorchFunctionMode):
    """Refuses tensors made from Python data, which on `meta` never reach the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            data = args[func is torch.Tensor.new_tensor]
            assert isinstance(data, torch.Tensor), f"{data} is copied from the host"
        return func(*args, **(kwargs or {}))


def planned(model, filter, batch=2, members=10, with_covariance=True):
    """A back end whose caches are filled, its state, and a cycle with smoothing and every score."""
    job, dt = te.Assimilator(model, filter, members=members, batch=batch), model.dynamics.dt
    state = job.state
    y = model.observation(state.ensemble, state.ensemble.new_zeros((), dtype=torch.float64))[:, :1]
    with warnings.catch_warnings(action="ignore", category=te.FilterWarning):
        job.assimilate(y, [dt if filter.held_cycles else 0.0], lag=1)
    keep = [name for name in OF_A_CYCLE if name != "covariance" or with_covariance]
    call = job._read(y, [job.state.time + 2 * dt], state.mean.unsqueeze(1), keep)
    return Eager(call.job), call.state, call.whole


def second_cycle(model, filter, mode, **sizes):
    backend, state, stretch = planned(model, filter, **sizes)
    with NoUploads(), mode:
        derive(filter, backend.run(state, stretch).record, stretch.names)
    return mode.names


def waits(model, filter, **sizes):
    return WAITING.intersection(second_cycle(model, filter.to("meta"), OnMetaOnly(), **sizes))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x.sum().item(),
        lambda x: x @ torch.ones(2),
        lambda x: x * torch.tensor(2.0),
        lambda x: x.new_tensor([1.0]),
    ],
)
def test_the_guards_catch_mistakes(mistake):
    with pytest.raises((AssertionError, RuntimeError)), NoUploads(), OnMetaOnly():
        mistake(torch.ones(2, device="meta"))


@every_ensemble_filter
@pytest.mark.parametrize("members", [3, 10], ids=["ensemble space", "observation space"])
def test_a_lorenz_cycle_stays_on_the_device(name, members):
    filter = make_filter(name, "meta", inflation="adaptive")
    model = ring_model("meta", dtype=torch.float32)
    assert waits(model, filter, members=members) == set()


@pytest.mark.parametrize("name", GLOBAL_FILTERS)
def test_a_cycle_with_dense_noise_stays_on_the_device(name):
    filter = make_filter(name, "meta")
    assert waits(linear_model(DENSE, "meta"), filter) == set()


@pytest.mark.parametrize(
    "filter",
    [
        *(te.SIR(resampling=scheme, threshold=0.5) for scheme in SCHEMES),
        te.SIR(jitter=0.5),
        te.EnSRF(rotate=True),
        te.EnKF(radius=2.0, block=3.0),
        te.IteratedEnGSF(window=2),
        te.IteratedEnGSF(2.0, window=3),
    ],
)
def test_options_stay_on_the_device(filter):
    assert waits(ring_model("meta", dim=4), filter) == set()


@every_ensemble_filter
@pytest.mark.parametrize("learns", [False, True], ids=["filtering", "training"])
def test_a_likelihood_stays_on_the_device(name, learns):
    size = torch.ones((), device="meta", requires_grad=learns)
    counts = te.Likelihood(
        lambda x, t: torch.distributions.NegativeBinomial(size, logits=x[..., ::2]), [0, 2]
    )
    model = te.StateSpaceModel(te.Lorenz95(4, noise=0.1), counts, te.Gaussian(np.zeros(4), 1.0))
    filter = make_filter(name, "meta")
    assert waits(model.to("meta"), filter) == set()


def test_a_dense_model_noise_that_varies_stays_on_the_device():
    assert waits(linear_model(VARYING, "meta"), te.EnKF()) == set()


def test_bounds_and_angles_stay_on_the_device():
    observation = te.Observation(lambda x, t: x * t, period=[6.0, 0.0, 0.0])
    prior = te.Gaussian(np.zeros(3), 1.0)
    model = te.StateSpaceModel(te.Lorenz63(noise=1.0), observation, prior, bounds=(None, 50))
    assert waits(model.to("meta"), te.EnGSF()) == set()


@pytest.mark.parametrize("name", ["engsf", "letkf-localised", "kalman"])
def test_a_model_on_the_host_follows_the_observations_to_their_device(name):
    y = torch.zeros(2, 2, device="meta")
    result = te.assimilate(linear_model(VARYING, "cpu"), make_filter(name, "cpu"), y, [0.5, 1])
    assert result.mean.is_meta


@pytest.mark.parametrize("name", FILTERS)
def test_operations_do_not_multiply_with_runs_or_members(name, device):
    model, filter = linear_model(VARYING, device), make_filter(name, device)
    small = second_cycle(model, filter, Operations(), batch=2, members=12)
    large = second_cycle(model, filter, Operations(), batch=7, members=50)
    assert 50 < len(large) <= len(small)


@every_ensemble_filter
def test_no_array_grows_with_the_square_of_the_state(name, device):
    settings = {"radius": 2.0} if make_filter(name, device).radius else {}
    filter, small, large = make_filter(name, device, **settings), Operations(), Operations()
    second_cycle(
        ring_model(device, dim=40), filter, small, batch=1, members=3, with_covariance=False
    )
    second_cycle(
        ring_model(device, dim=160), filter, large, batch=1, members=3, with_covariance=False
    )
    assert large.largest <= 4 * small.largest


@pytest.mark.parametrize("name", ["engsf", "enkf", "local_engsf-localised"])
def test_a_whole_cycle_traces_as_one_graph(name, device):
    model, filter = ring_model(device), make_filter(name, device)
    backend, state, stretch = planned(model, filter)
    inputs = next(backend.inputs(state, stretch))
    lists = backend.job.locality.latest
    inputs = inputs._replace(evidence=inputs.evidence._replace(localisation=lists))
    traced = torch.compile(cycle, fullgraph=True, backend="eager")(filter, state, inputs)
    expected = cycle(filter, state, inputs)
    assert_close(traced.state.ensemble, expected.state.ensemble)
    torch.testing.assert_close(traced.report, expected.report)


def lorenz(dt, noise, operator, variance):
    observation, prior = te.Observation(operator, variance), te.Gaussian([2.0] * 40, 2.0)
    return te.StateSpaceModel(te.Lorenz95(40, dt=dt, noise=noise), observation, prior)


def scalar():
    return te.StateSpaceModel(te.Linear(0.9, 0.1), te.Observation(), te.Gaussian(0.0, 1.0))


HARD_FILTER = te.LETKF(5, inflation="adaptive", rotate=True)


@pytest.mark.parametrize(
    ("model", "filter", "interval", "size", "most"),
    [
        (lorenz(0.01, 25.0, None, 2.0), te.EnGSF(), 0.05, 40, 550),
        (lorenz(0.05, 0.0, range(0, 40, 2), 0.5), HARD_FILTER, 0.4, 20, 650),
        (scalar(), te.EnKF(), 1.0, 1, 130),
    ],
    ids=["paper", "hard", "scalar"],
)
def test_a_cycle_takes_few_operations(model, filter, interval, size, most):
    def operations(cycles):
        y, times = torch.zeros(8, cycles, size, device="meta"), interval * np.arange(1, cycles + 1)
        with Operations() as counted:
            te.assimilate(model.to("meta"), filter.to("meta"), y, times, members=40)
        return len(counted.names)

    _, few, more = map(operations, (1, 2, 6))
    assert 50 < (more - few) / 4 <= most


def test_host_data_filter_whatever_the_default_device_is():
    model, y = scalar(), [[0.5], [1.0]]
    expected = te.assimilate(model, te.EnKF(), y, [1, 2]).mean
    with torch.device("meta"):
        for kernels in ("auto", False):
            assert_close(te.assimilate(model, te.EnKF(), y, [1, 2], kernels=kernels).mean, expected)
        assert te.simulate(model, [1, 2])[1].is_cpu
        result = te.assimilate(model, te.EnKF(), torch.ones(2, 2, 1), [1, 2], lengths=[2, 1], lag=1)
    assert result.mean.is_meta
