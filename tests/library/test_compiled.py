"""The compiled path, through the real compiler."""

import os
import subprocess
import sys

import pytest
import torch
from library_cases import assert_close, ring_model

import torch_engsf as te
from torch_engsf._compile import Compiler
from torch_engsf._loop.simulate import simulate_from, true_state

pytestmark = pytest.mark.filterwarnings("error:torch.compile failed")


def compare_with_eager(model, filter, cycles, seed):
    times = 2 * model.dynamics.dt * torch.arange(1, cycles + 1, dtype=torch.float64)
    _, y = te.simulate(model, times, batch=2, seed=seed)
    y[0, 1, 0] = torch.nan
    eager, compiled = (
        te.assimilate(
            model, filter, y, times, members=12, seed=seed, compile=compile, kernels=False
        )
        for compile in (False, True)
    )
    assert_close(compiled.state.ensemble, eager.state.ensemble, 1e-9)
    for name, values in eager.history.items():
        assert_close(compiled.history[name], values, 1e-9)


def test_compiled_equals_eager_and_new_seeds_or_cycles_do_not_recompile(device):
    model, filter = ring_model(device), te.EnGSF()
    compare_with_eager(model, filter, cycles=3, seed=0)
    with torch.compiler.set_stance("fail_on_recompile"):
        compare_with_eager(model, filter, cycles=5, seed=11)


def test_a_users_ode_is_compiled(device):
    compiling = torch.zeros((), device=device)

    def pendulum(x, t):
        compiling.add_(torch.compiler.is_compiling())
        return torch.stack([x[..., 1], torch.cos(t) - x[..., 0].sin()], dim=-1)

    model = te.StateSpaceModel(
        te.ODE(pendulum, dt=0.1),
        te.Observation(noise=0.5),
        te.Gaussian(torch.zeros(2, dtype=torch.float64), 1.0),
        positions=te.Positions([0.0, 1.0]),
    ).to(device)
    compare_with_eager(model, te.LocalEnGSF(2.0), cycles=3, seed=0)
    assert compiling == 3 * 2 * 4  # cycles, steps, stages


def test_compiling_leaves_a_chaotic_truth_as_it_is(device):
    if device.type != "cpu":
        pytest.skip("GPU kernels fuse multiplications with additions, and so round differently")
    model = ring_model(device, dtype=torch.float32)
    state, times = true_state(model, 3, 0, 0.0, None), torch.arange(1.0, 31).double()
    eager, compiled = (
        simulate_from(model, state, times, Compiler(c), kernels=False)[1] for c in (False, True)
    )
    assert torch.equal(eager["y"], compiled["y"])


WITHOUT_A_COMPILER = """
import torch_engsf as te

model = te.StateSpaceModel(te.Linear(0.9, 0.1), te.Observation(), te.Gaussian([0.0], 1.0))
eager, first, second = (
    te.assimilate(model, te.EnKF(), [0.1, 0.2], [1, 2], compile=c, kernels=False).mean
    for c in (False, True, True)
)
assert eager.equal(first) and eager.equal(second)
"""


def test_without_a_compiler_there_is_one_warning_and_the_eager_result(tmp_path):
    missing = {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    finished = subprocess.run(
        [sys.executable, "-W", "always::RuntimeWarning", "-c", WITHOUT_A_COMPILER],
        env=os.environ | missing,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stderr.count("Install a C++ compiler") == 1
