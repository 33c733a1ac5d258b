import json

import numpy as np
import pytest
import torch

import torch_engsf as te
from torch_engsf._commands import build, compose, run
from torch_engsf._storage import history

L63 = "model=lorenz63 interval=0.03 dtype=float64 cycles=7 burn_in=2 batch=3 seed=5"


def test_scores_are_those_of_one_call_of_the_library(finished, quick):
    folder = finished(f"{L63} log.every=3 lag=2 keep=[mean,std,path,truth_path]")
    experiment = build(compose([*quick, *L63.split()]))
    model, times = experiment.model, experiment.times()
    truth, y = te.simulate(model, times, batch=3, seed=5, initial=experiment.source.initial)
    expected = te.assimilate(
        model, te.EnGSF(), y, times, members=10, seed=5, truth=truth, lag=2
    ).history
    expected = {name: values.cpu().numpy() for name, values in expected.items()}
    results, summary = folder.results(), folder.summary()
    for name in ("mean", "std", "smoothed_mean", "smoothed_std"):
        np.testing.assert_allclose(results[name], expected[name], rtol=1e-9)

    def rmse(errors):
        return np.sqrt(np.square(errors).mean(-1)).mean(-1)

    names = ("rmse", "forecast_rmse", "spread", "crps", "ess")
    scores = {name: expected[name][:, 2:].mean(1) for name in names}
    scores["log_likelihood"] = expected["log_likelihood"].sum(1)
    scores["rmse_all_steps"] = rmse((results["path"] - results["truth_path"])[:, 2 * 3 :])
    scores["smoothed_rmse"] = rmse((expected["smoothed_mean"] - truth.cpu().numpy())[:, 2:])
    for name, values in scores.items():
        assert summary["metrics"][name] == {
            "mean": pytest.approx(values.mean()),
            "stderr": pytest.approx(values.std(ddof=1) / 3**0.5),
            "per_seed": pytest.approx(values.tolist()),
        }
    assert summary["seeds"] == [5, 6, 7]
    assert sum(summary["rank_histogram"]) == 3 * 5 * 3  # runs, scored cycles, variables


@pytest.mark.parametrize("filter", ["engsf", "iterated_engsf filter.inflation=adaptive"])
def test_results_do_not_depend_on_where_segments_are_cut(finished, assert_same, filter):
    overrides = f"{L63} dtype=float32 filter={filter} lag=1"
    assert_same(finished(f"{overrides} log.every=1"), finished(f"{overrides} log.every=50"))


def test_chunks_keep_seeds_and_each_runs_parameters(finished, assert_same):
    overrides = f"{L63} log.every=4 model.dynamics.rho=[20,28,35] filter.inflation=[1,1.1,1.2]"
    assert_same(finished(f"{overrides} chunk=2"), finished(overrides), rtol=1e-9)


def test_results_are_copied_from_the_history_in_blocks(finished, assert_same, monkeypatch):
    whole = finished(f"{L63} lag=1 log.every=7")
    monkeypatch.setattr(history, "_BLOCK", 50)
    assert_same(finished(f"{L63} lag=1 log.every=7"), whole)


def test_a_truth_without_noise_is_the_same_for_all_seeds(finished):
    results = finished(f"{L63} truth.noise=false truth.spin_up=0.6 keep=[truth,y]").results()
    model = te.StateSpaceModel(
        te.Lorenz63(), te.Observation(), te.Gaussian(torch.zeros(3).double(), 1.0)
    )
    expected, _ = te.simulate(model, results["times"] + 0.6, initial=[1.50887, -1.531271, 25.46091])
    np.testing.assert_allclose(results["truth"], expected.expand(3, -1, -1), rtol=1e-9)
    assert not np.allclose(results["y"][0], results["y"][1])
    assert "mean" not in results


def test_the_kalman_filter_is_calibrated_on_the_truths(finished):
    overrides = "model=linear filter=kalman cycles=4 batch=2000 keep=[mean,std,truth]"
    results = finished(overrides).results()
    z = ((results["mean"] - results["truth"]) / results["std"])[:, -1]
    assert np.square(z).mean(0) == pytest.approx(1, abs=4 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(
    ("cause", "overrides"),
    [
        ("filter", "filter.inflation=[1,1e150,1]"),
        ("truth", "truth.initial=[[1,1,1],[1e30,1e30,1],[1,1,1]]"),
    ],
)
def test_a_failed_run_is_listed_and_no_average_hides_it(finished, capsys, logged, cause, overrides):
    folder = finished(f"{L63} filter=enkf log.every=2 log.figures=true {overrides}")
    summary = json.loads(folder.summary_file.read_text(), parse_constant=pytest.fail)
    assert [(run["seed"], run["cause"]) for run in summary["failed"]] == [(6, cause)]
    rmse = summary["metrics"]["rmse"]
    first, lost, last = rmse["per_seed"]
    assert (lost, rmse["mean"], rmse["stderr"], summary["rank_histogram"]) == (None,) * 4
    assert rmse["survivors_mean"] == pytest.approx((first + last) / 2)
    assert sum(summary["survivors_rank_histogram"]) == 2 * 5 * 3
    assert np.isnan(folder.results()["mean"][1, summary["failed"][0]["cycle"] :]).all()
    assert 7 in logged(folder)["survivors/rmse"]
    assert 7 not in logged(folder).get("cycle/rmse", [])
    shown = capsys.readouterr()
    assert shown.err.count("blew up") == 1
    assert "1 of 3 runs failed" in shown.out


def test_a_batch_without_survivors_still_gets_its_outputs(finished):
    summary = finished(f"{L63} model.dynamics.rho=1e200 log.figures=true").summary()
    assert len(summary["failed"]) == 3
    assert summary["metrics"]["rmse"]["survivors_mean"] is None


def test_a_warning_of_every_segment_shows_once(finished, capsys):
    finished("model=linear filter=sir model.observation.noise=1e-6 cycles=6 log.every=2")
    shown = capsys.readouterr().err
    assert shown.count("Warning:") == 1
    assert ".py" not in shown


def test_a_run_within_its_burn_in_says_so(finished):
    summary = finished("model=linear cycles=2 burn_in=5").summary()
    assert summary["burn_in"] == 0
    assert "within burn_in=5" in summary["warnings"][-1]


def test_tensorboard_gets_scalars_histograms_hparams_and_figures(finished, logged):
    folder = finished(f"{L63} log.every=3 log.figures=true")
    steps = logged(folder)
    assert steps["cycle/rmse"] == steps["seeds/rmse"] == [2, 3, 6, 7]
    assert steps["_hparams_/session_start_info"] == [0]
    for name in ("estimate", "error", "rank_histogram"):
        assert steps[f"figures/{name}"] == [7]
        assert (folder.path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_logging_can_be_switched_off(finished, capsys):
    folder = finished("model=linear filter=enkf cycles=2 log.tensorboard=false log.console=false")
    assert not [*folder.path.glob("events*"), *folder.path.glob("*.png")]
    assert capsys.readouterr() == ("", "")


def test_a_window_is_carried_through_chunks_and_its_cost_is_shown(finished, assert_same, capsys):
    overrides = f"{L63} cycles=5 filter=iterated_engsf filter.window=2 log.every=2"
    folder = finished(f"{overrides} chunk=2 cycles=3")
    count = run(compose([f"resume={folder.path}", "cycles=5", "chunk=1"]))["forecasts_per_cycle"]
    assert_same(folder, finished(overrides), rtol=1e-8)
    assert count > 4
    assert f"{count} one-cycle forecasts a cycle" in capsys.readouterr().out


def test_weights_that_are_lost_only_in_the_burn_in_get_no_warning(finished):
    overrides = "model=linear filter=sir members=100 model.prior.cov=1e4 truth.initial=[0,0]"
    overrides += " model.dynamics.noise=4 model.observation.noise=1 cycles=30 batch=4"
    assert "weights" in finished(overrides).summary()["warnings"][0]
    assert finished(f"{overrides} burn_in=15").summary()["warnings"] == []
