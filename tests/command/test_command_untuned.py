"""`filter.radius=auto`, a truth with other dynamics, and runs that were begun under older rules."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import torch_engsf as te
from torch_engsf._commands import RunFolder, build, compose, run

SMALL = "experiment=lorenz96_half filter.radius=auto batch=3 burn_in=0 keep=[mean,radius]"


@pytest.mark.parametrize("name", ["letkf", "local_engsf", "iterated_engsf"])
def test_auto_takes_the_librarys_defaults_and_none_of_the_tuned_settings(name):
    tuned, auto = (
        compose(["experiment=quasi_geostrophic", f"filter={name}", *more])["filter"]
        for more in ([], ["filter.radius=auto"])
    )
    assert (tuned["inflation"], tuned["block"]) == (1.01, 4)
    assert (auto["inflation"], auto["block"], auto.get("rotate", True)) == ("adaptive", None, True)
    assert auto.get("forecasts") == tuned.get("forecasts")


def test_the_radius_is_reported_and_survives_chunks_and_a_resume(finished, assert_same):
    whole, parts = (
        finished(f"{SMALL} cycles=45 lag=all"),
        finished(f"{SMALL} cycles=20 chunk=2 lag=all"),
    )
    run(compose([f"resume={parts.path}", "cycles=45"]))
    assert_same(parts, whole)
    radius = whole.results()["radius"]
    assert radius.shape == (3, 45)
    np.testing.assert_allclose(
        whole.summary()["metrics"]["radius"]["per_seed"], radius.mean(1), 1e-5
    )


def test_the_truth_can_follow_other_dynamics():
    experiment = build(compose(["experiment=lorenz96_wrong_forcing"]))
    models = experiment.model, experiment.source.model
    assert [model.dynamics.forcing.tensor.item() for model in models] == [7, 8]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dynamics.dt=0.1", "other than dt"),
        ("dynamics=8", "forcing=8"),
        ("dynamics.forcng=8", "forcng"),
    ],
)
def test_bad_dynamics_of_the_truth_are_refused(change, message):
    with pytest.raises(te.InputError, match=message):
        build(compose([f"+truth.{change}"]))


def test_a_run_of_format_3_goes_on_under_the_new_rules_and_says_so_once(capsys):
    folder = RunFolder(shutil.copytree(Path(__file__).with_name("format_3"), "old"))
    before, said = folder.results()["mean"], []
    for cycles in (6, 8):
        summary = run(compose([f"resume={folder.path}", f"cycles={cycles}"]))
        said.append(capsys.readouterr().err.count("present adaptive bandwidth"))
    assert said == [1, 0]
    assert np.isfinite(summary["metrics"]["rmse"]["per_seed"]).all()
    np.testing.assert_array_equal(folder.results()["mean"][:, :4], before)


@pytest.mark.parametrize(("burn_in", "is_early"), [(0, True), (39, False)])
def test_a_lost_patch_is_named_but_not_during_the_burn_in(finished, capsys, burn_in, is_early):
    lost = (
        "experiment=lorenz96_wrong_forcing model.dynamics.forcing=2 filter=letkf filter.inflation=1"
    )
    finished(f"{lost} cycles=40 batch=1 burn_in={burn_in} log.every=10")
    said = re.findall(r"A patch of the state is lost by cycle (\d+)", capsys.readouterr().err)
    assert len(said) == 1
    assert (int(said[0]) < 39) == is_early
