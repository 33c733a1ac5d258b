"""The kernels and torch, as the command chooses between them."""

import numpy as np
import pytest

from torch_engsf import InputError
from torch_engsf._commands import build, compose, run
from torch_engsf._kernels import library
from torch_engsf._kernels.choice import missing
from torch_engsf._reports.console import Console
from torch_engsf._setup.planning import plan

RUN = "device=cpu model=lorenz63 interval=0.03 dtype=float64 batch=3 burn_in=1 cycles=6"

needs_kernels = pytest.mark.skipif(missing() is not None, reason="the kernels are not built")


@needs_kernels
@pytest.mark.parametrize("first", [True, False])
def test_a_run_started_on_one_path_resumes_on_the_other(finished, assert_same, first):
    folder = finished(f"{RUN} kernels={first} cycles=3")
    before = folder.summary()
    after = run(compose([f"resume={folder.path}", "cycles=6", f"kernels={not first}"]))
    assert (before["kernels"], after["kernels"]) == (first, not first)
    assert {before["path"], after["path"]} == {"kernels", "torch"}
    assert_same(folder, finished(f"{RUN} kernels=false"), rtol=1e-7)


@needs_kernels
def test_nothing_is_compiled_unasked_where_the_kernels_serve():
    large = ["device=cpu", "model=lorenz63", "batch=10000"]
    auto, asked = (plan(build(compose([*large, f"compile={c}"]))) for c in ("auto", "true"))
    assert (auto.on_kernels, auto.config["compile"]) == (True, False)
    assert (asked.on_kernels, asked.config["compile"]) == (False, True)


@needs_kernels
@pytest.mark.parametrize(("keep", "cycles"), [("[]", 5), ("[ensemble,innovation]", 4)])
def test_a_large_state_takes_as_many_cycles_a_call_as_its_records_allow(keep, cycles):
    large = ["device=cpu", "experiment=lorenz96_arctan", "model.dynamics.dim=1000000"]
    assert plan(build(compose([*large, f"keep={keep}"]))).segment == cycles


@needs_kernels
def test_long_segments_log_the_points_of_short_ones(finished, assert_same):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    overrides = f"{RUN} cycles=20 keep=[rmse]"
    assert plan(build(compose(overrides.split()))).segment >= 20
    folder = finished(overrides)
    assert_same(folder, finished(f"{overrides} log.every=4"))
    points = EventAccumulator(str(folder.path)).Reload().Scalars("cycle/rmse")
    assert [point.step for point in points] == [1, 4, 8, 12, 16, 20]
    parts = np.split(folder.results()["rmse"], [1, 4, 8, 12, 16], axis=1)
    assert [point.value for point in points] == pytest.approx([part.mean() for part in parts])


def test_without_kernels_the_slow_path_is_mentioned_once(finished, monkeypatch, capsys):
    monkeypatch.setattr(library, "load", lambda: "they were not built; install a compiler")
    monkeypatch.setattr(Console, "has_named_slow_path", False)
    finished(f"{RUN} cycles=2 kernels=false")
    assert "slow path" not in capsys.readouterr().err
    assert [finished(f"{RUN} cycles=2").summary()["path"] for _ in range(2)] == ["torch"] * 2
    assert capsys.readouterr().err.count("slow path") == 1
    with pytest.raises(InputError, match="not built"):
        finished(f"{RUN} kernels=true")
