import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_engsf._commands import compose, run
from torch_engsf._commands.paper import bimodal
from torch_engsf._commands.paper.study import Study
from torch_engsf._commands.paper.twins import filter_truths, simulate_truths, study_config
from torch_engsf.paper import main


@pytest.fixture
def reproduce(call, device):
    """Run one example, and give its table by quantity, filter and N."""

    def reproduce(number, **settings):
        keys = " ".join(f"example{number}.{key}={value}" for key, value in settings.items())
        assert call(main, f"example={number} device={device} hydra.run.dir=out {keys}") is None
        table = pd.read_csv(f"out/example{number}/table.csv")
        return table.set_index(["quantity", "filter", "members"]).sort_index()

    return reproduce


def figures(number):
    return {path.stem for path in Path(f"out/example{number}").glob("*.png")}


def beats_the_enkf(row):
    return row.difference + row.difference_margin < 0


@pytest.mark.parametrize(("datum", "variance"), [(0.0, 0.01), (0.0, 0.1), (0.05, 0.1)])
def test_the_posterior_on_the_grid_is_the_closed_form(datum, variance):
    modes, prior_variance = np.array([-1.5, 1.5]), 0.01
    gain = prior_variance / (prior_variance + variance)
    weights = stats.norm.pdf(datum, modes, math.sqrt(prior_variance + variance))
    exact = bimodal.exact_densities(datum, variance)
    parts = stats.norm.pdf(
        exact["x"][:, None], modes + gain * (datum - modes), math.sqrt(gain * variance)
    )
    np.testing.assert_allclose(exact["posterior"], parts @ weights / weights.sum(), atol=1e-9)


def test_the_divergence_is_exact_even_where_the_density_underflows():
    x = np.linspace(-3, 3, 1201)
    p, log_q = stats.norm.pdf(x, 0.5, 0.2), stats.norm.logpdf(x, -1.0, 0.01)
    exact = math.log(0.01 / 0.2) + (0.2**2 + 1.5**2) / (2 * 0.01**2) - 0.5
    assert bimodal.kl_divergence(*map(torch.tensor, (x, p, log_q))).item() == pytest.approx(exact)


def test_example_1_only_the_gaussian_sum_converges(reproduce):
    table = reproduce(1, seeds=6, members="[200,1000]", variances=0.1).loc["KL divergence, R = 0.1"]
    # A Kalman update tends to N(0, v); the posterior is two modes of variance s, far apart.
    v, s, mode = 1 / (1 / 2.26 + 1 / 0.1), 1 / 110, 1.5 / 1.1
    limit = math.log(math.sqrt(v / s) / 2) + (s + mode**2) / (2 * v) - 0.5
    for name in ("enkf", "ensrf"):
        row = table.loc[name, 1000]
        assert row["mean"] == pytest.approx(limit, abs=2 * row.margin + 0.01)
    few, many = table.loc["engsf", 200], table.loc["engsf", 1000]
    assert many["mean"] + many.margin < few["mean"] - few.margin
    assert beats_the_enkf(few)
    assert figures(1) == {"problem", "updates_variance_0.1", "divergence"}

    board = EventAccumulator("out/example1").Reload()
    curve = board.Scalars("final/KL divergence, R = 0.1/engsf")
    assert [(e.step, e.value) for e in curve] == [
        (200, pytest.approx(few["mean"])),
        (1000, pytest.approx(many["mean"])),
    ]
    assert set(board.Tags()["images"]) == {f"figures/{name}" for name in figures(1)}


def test_example_2_the_gaussian_sum_follows_a_transition_sooner(reproduce):
    table = reproduce(2, seeds=24, reference_members=200)
    assert beats_the_enkf(table.loc["Error at the transition", "engsf", 100])
    assert figures(2) == {"truth", "means", "densities", "transitions"}


def test_example_3_has_errors_of_the_papers_size(reproduce):
    table = reproduce(3, seeds=16, cycles=6, sir_members=300)
    for name in ("enkf", "engsf_paper"):
        row = table.loc["RMSE over all steps", name, 200]
        assert abs(row["mean"] - row.paper) < 0.2 * row.paper + row.margin
        assert table.loc["RMSE at analysis times", name, 200]["mean"] < 2.5  # the observations'
    assert figures(3) == {"x", "y", "rmse"}


def test_example_4_the_weights_collapse_and_localisation_mends_it(reproduce):
    table = reproduce(4, cycles=40, members="[20,100]")
    rmse = table.loc["RMSE, truth with model noise"]
    for members in (20, 100):
        assert beats_the_enkf(rmse.loc["local_engsf", members])
    assert rmse.loc["engsf_paper", 100].difference > rmse.loc["engsf_paper", 100].difference_margin
    assert (table.loc["Effective sample size, truth with model noise"]["mean"] < 10).all()
    assert (table.loc["RMSE, truth without model noise"]["mean"] < rmse["mean"]).all()
    assert figures(4) == {"rmse", "ess"}


def test_a_score_is_the_commands(device, tmp_path):
    study = Study({"seed": 3, "device": str(device)}, tmp_path / "study")
    overrides = "model=double_well filter=engsf members=20 batch=2 cycles=3 burn_in=1"
    ours = filter_truths(study, overrides, simulate_truths(study, overrides))["rmse"]
    quiet = f"seed=3 device={device} compile=false log.figures=false filter.bandwidth=paper"
    quiet += " kernels=false"
    summary = run(compose(f"{overrides} {quiet}".split()), tmp_path / "run")
    np.testing.assert_allclose(ours, summary["metrics"]["rmse"]["per_seed"], rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        ("model=lorenz95 filter=engsf", "d9a72d6118"),
        ("model=lorenz63 filter=sir", "c1ebe45a42"),
        ("model=lorenz95 filter=local_engsf", "13086bba4c"),
    ],
)
def test_numbers_stored_by_release_0_1_are_found_again(tmp_path, overrides, name):
    study = Study({"seed": 0, "device": "cpu"}, tmp_path)
    (tmp_path / "numbers").mkdir()
    np.savez(tmp_path / "numbers" / f"kept_{name}.npz", rmse=[1.5])
    config = study_config(study, f"{overrides} members=20")
    assert study.remember("kept", config, pytest.fail)["rmse"] == [1.5]


def test_a_folder_is_redrawn_from_its_numbers_and_never_overwritten(reproduce, call, monkeypatch):
    settings = {"seeds": 2, "members": 10, "variances": 0.1}
    first = reproduce(1, **settings)
    monkeypatch.setattr(bimodal, "update", lambda *_: pytest.fail("computed again"))
    pd.testing.assert_frame_equal(reproduce(1, **settings), first)
    assert "holds results for seeds=2, not 16" in call(main, "example=1 hydra.run.dir=out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("example=5", "give 1, 2, 3, 4"),
        ("quick=maybe", "true or false"),
        ("example4.seeds=1", "example4.seeds is 1"),
        ("example4.members=[20,20]", "each once"),
        ("example4.cycles=20", "at least 21"),
        ("example1.variances=[0.1,-1]", "example1.variances is -1"),
        ("example1.datum=9", "within ±2"),
        ("exampel=1", "Did you mean example?"),
        ("+members=5", "cannot be added"),
        ("device=gpu", "give auto, cpu"),
    ],
)
def test_bad_settings_are_refused_before_any_work(call, arguments, message):
    assert message in call(main, arguments)
    assert not list(Path().glob("runs/*"))
