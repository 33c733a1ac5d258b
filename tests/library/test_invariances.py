"""A change of units only rescales a result, and the order of the sensors does not matter."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from library_cases import FILTERS, assert_close, ignore_collapse, make_filter, to_numpy

import torch_engsf as te

pytestmark = ignore_collapse

M, N_SENSORS, TIMES = 3, 5, [1.0, 2.0]
seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)


def filtered(filter, seed, device, dtype, members, units=1.0, gauges=1.0, order=slice(None)):
    """Means and sds `(T, m)` in the first units, and the log-likelihood, of a random problem."""
    rng = np.random.default_rng(seed)
    F, H = 0.5 * rng.normal(size=(M, M)), rng.normal(size=(N_SENSORS, M))
    noise, y = rng.uniform(1, 4, N_SENSORS), rng.normal(size=(len(TIMES), N_SENSORS))
    y[0, 1] = np.nan
    units, gauges = np.broadcast_to(units, M), np.broadcast_to(gauges, N_SENSORS)
    observation = te.Observation(
        (gauges[:, None] * H / units)[order],
        (gauges**2 * noise)[order],
        positions=np.linspace(0, 2, N_SENSORS)[order],
    )
    model = te.StateSpaceModel(
        te.Linear(units[:, None] * F / units, 0.3 * units**2),
        observation,
        te.Gaussian(torch.tensor(units, dtype=dtype), units**2),
        positions=te.Positions(np.arange(M)),
    ).to(device)
    values = torch.tensor((gauges * y)[:, order], dtype=dtype)
    result = te.assimilate(model, filter, values, TIMES, members=members)
    jacobian = (np.log(gauges) * ~np.isnan(y)).sum()
    mean, std = (to_numpy(series[0]) / units for series in (result.mean, result.std))
    return mean, std, to_numpy(result.log_likelihood) + jacobian


@pytest.mark.parametrize("name", FILTERS)
@seeded
@given(seed=seeds, members=st.sampled_from([4, 30]), single=st.booleans())
def test_units_of_variables_and_sensors(name, device, seed, members, single):
    filter, dtype = make_filter(name, device), torch.float32 if single else torch.float64
    powers = 10.0 ** np.random.default_rng(seed).choice([-6, 0, 6], M + N_SENSORS)
    plain = filtered(filter, seed, device, dtype, members)
    scaled = filtered(filter, seed, device, dtype, members, powers[:M], powers[M:])
    for actual, expected in zip(scaled, plain, strict=True):
        assert_close(actual, expected, 2e-3 if single else 1e-7)


@pytest.mark.parametrize(
    ("filter", "cycles"),
    [
        (te.Kalman(), 2),
        (te.ETKF(inflation="adaptive"), 2),
        (te.LETKF(1.5, rotate=True), 2),
        (te.SIR(), 2),
        # These give each sensor its own draws or its own turn, so only the first moments agree.
        (te.EnGSF(), 1),
        (te.EnSRF(), 1),
    ],
    ids=lambda value: type(value).__name__,
)
@seeded
@given(seed=seeds, members=st.sampled_from([4, 30]), order=st.permutations(range(N_SENSORS)))
def test_order_of_sensors(filter, cycles, device, seed, members, order):
    plain = filtered(filter, seed, device, torch.float64, members)
    shuffled = filtered(filter, seed, device, torch.float64, members, order=list(order))
    for actual, expected in zip(shuffled[:2], plain[:2], strict=True):
        assert_close(actual[:cycles], expected[:cycles], 1e-8)
    if cycles == len(TIMES) and filter.radius is None:
        assert_close(shuffled[2], plain[2])
