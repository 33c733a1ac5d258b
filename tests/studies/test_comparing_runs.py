import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torch_engsf import InputError
from torch_engsf._commands import RunFolder, compose
from torch_engsf._commands.comparison.comparison import compare
from torch_engsf._commands.comparison.estimate import Estimate
from torch_engsf._commands.comparison.figures import score_figure
from torch_engsf.compare import main
from torch_engsf.run import main as run_main

FAILED = None


@pytest.fixture(scope="module")
def hard():
    return compose(["experiment=lorenz96_hard", "filter=letkf", "members=40"])


@pytest.fixture
def stored(hard):
    """Write the folder of a finished run with these scores. `tuned` is set but was not typed."""

    def store(name, scores, filter="letkf", seed=0, tuned=None, **typed):
        config = copy.deepcopy(hard)
        config["chosen"]["filter"] = filter
        typed = {key.replace("__", "."): value for key, value in typed.items()}
        config["overrides"] = [f"{key}={value}" for key, value in typed.items()]
        for key, value in (typed | (tuned or {})).items():
            *sections, leaf = key.split(".")
            node = config
            for section in sections:
                node = node[section]
            node[leaf] = value
        folder = RunFolder(name)
        folder.path.mkdir(parents=True)
        folder.write_config(config | {"seed": seed, "batch": len(scores)})
        summary = {"format": 1, "device": "cpu", "metrics": {"rmse": {"per_seed": scores}}}
        summary |= {"seeds": list(range(seed, seed + len(scores)))}
        summary |= {key: config[key] for key in ("cycles", "burn_in")}
        folder.summary_file.write_text(json.dumps(summary))
        return folder.path

    return store


def test_intervals_cover_the_true_mean_as_often_as_they_claim():
    trials = np.random.default_rng(0).normal(3.0, 2.0, (4000, 4))
    covered = np.mean([abs(e.mean - 3.0) < e.margin for e in map(Estimate.of, trials)])
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / len(trials)))


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([1.0, 1.002], "1.001 ± 0.013"),
        ([100, 300], "200 ± 1271"),
        ([0.0, 0.0], "0.0 ± 0.0"),
        ([0.123456], "0.1235"),
        ([1.0, None, np.inf], "2 of 3 failed"),
    ],
)
def test_an_estimate_shows_only_digits_that_mean_something(values, text):
    assert Estimate.of(values).text() == text


def test_a_real_multirun_gives_the_paired_t_interval(call, device, capsys):
    sweep = f"-m model=linear filter=enkf,sir members=5,20 batch=5 cycles=4 device={device}"
    assert call(run_main, f"{sweep} compile=false log.figures=false hydra.sweep.dir=sweep") is None
    assert call(main, "sweep --out out --metric crps") is None
    enkf, sir = (RunFolder(f"sweep/{job}").summary()["metrics"]["crps"] for job in (1, 3))
    interval = stats.ttest_rel(sir["per_seed"], enkf["per_seed"]).confidence_interval()
    row = pd.read_csv("out/crps.csv").set_index(["filter", "members"]).loc["sir", 20]
    assert row["mean"] == pytest.approx(sir["mean"])
    assert row.difference - row.difference_margin == pytest.approx(interval.low)
    assert row.difference + row.difference_margin == pytest.approx(interval.high)
    assert {path.name for path in Path("out").glob("*.png")} == {"crps.png", "crps_differences.png"}
    assert "paired difference" in capsys.readouterr().out

    Path("sweep/3").rename("lost")
    assert "Only 3 of the 4 jobs" in call(main, "sweep")


def test_tuned_settings_and_missing_sizes_leave_one_curve_for_each_filter(stored):
    stored("runs/a", [1.0, 1.2, 1.4], "enkf", members=40)
    stored("runs/b", [0.9, 1.0, 1.1], members=40, tuned={"filter.radius": 5.0})
    stored("runs/c", [0.7, 0.8], members=400, filter__radius=12.0)
    comparison = compare([Path("runs")])
    assert comparison.key == "members"
    assert [(e.label, e.x) for e in comparison.entries] == [
        ("EnKF", 40),
        ("LETKF", 40),
        ("LETKF", 400),
    ]
    assert comparison.entries[1].difference.mean == pytest.approx(-0.2)
    _, letkf = score_figure(comparison).axes[0].containers
    np.testing.assert_allclose(letkf.lines[0].get_xydata(), [[40, 1.0], [400, 0.75]])


def test_a_single_curve_is_paired_with_its_first_point(stored):
    folders = [stored(f"r{r}", [r, r + 1.0], filter__radius=r) for r in (4, 2, 8)]
    comparison = compare(folders)
    assert comparison.key == "filter.radius"
    assert [e.difference and e.difference.mean for e in comparison.entries] == [-2, None, 4]
    assert comparison.entries[0].reference == "LETKF, filter.radius=4"


def test_a_second_swept_key_names_the_curves(stored):
    for members in (20, 40):
        for radius in (2, 4):
            stored(
                f"runs/{members}_{radius}", [1.0, radius], members=members, filter__radius=radius
            )
    entries = compare([Path("runs")], baseline="LETKF, radius=4").entries
    assert [e.label for e in entries] == ["LETKF, radius=2", "LETKF, radius=4"] * 2
    assert [e.difference and e.difference.mean for e in entries] == [-1, None] * 2


def test_a_sweep_of_the_truth_is_paired_only_within_each_value(stored):
    for dim in (20, 40):
        follows = {"model.prior.mean.size": dim}
        for filter, score in (("enkf", dim), ("letkf", 0.0)):
            stored(
                f"runs/{filter}{dim}", [score] * 2, filter, tuned=follows, model__dynamics__dim=dim
            )
    comparison = compare([Path("runs")])
    assert comparison.key == "model.dynamics.dim"
    assert [e.difference.mean for e in comparison.entries if e.difference] == [-20, -40]
    alone = compare([Path("runs/enkf20"), Path("runs/enkf40")])
    assert [entry.difference for entry in alone.entries] == [None, None]


def test_seeds_are_joined_across_folders_and_paired_by_number(stored):
    parts = [stored("late", [3.0, 4.0], seed=2), stored("early", [1.0, 2.0])]
    whole, fewer = compare([*parts, stored("enkf", [2.5, 3.5], "enkf", seed=1)]).entries
    assert (whole.score.mean, whole.score.seeds) == (2.5, 4)
    assert fewer.difference == Estimate(0.5, 0.0, seeds=2, failed=0)


def test_a_failed_seed_leaves_no_mean_and_is_named(stored, call, capsys):
    stored("runs/a", [1.0, 1.1, 1.2], "enkf")
    stored("runs/b", [0.5, FAILED, 0.6])
    assert call(main, "runs --out out") is None
    printed = capsys.readouterr().out
    assert "1 of 3 failed" in printed
    assert "these seeds failed: 1." in printed
    row = pd.read_csv("out/rmse.csv").iloc[1]
    assert row[["mean", "difference"]].isna().all()
    notes = [text.get_text() for text in score_figure(compare([Path("runs")])).axes[0].texts]
    assert "1/3\nfailed" in notes


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"filter": "enkf", "seed": 1}, "cannot be paired"),
        ({"filter": "enkf", "model__observation__noise": 1.0}, "model.observation.noise is 0.5 in"),
        ({"filter": "enkf", "truth__noise": False}, "different truths: truth.noise"),
        ({"members": 100, "cycles": 10}, "different truths: cycles"),
        ({"dtype": "float64"}, "different truths: dtype"),
        ({"seed": 1}, "both ran seed 1"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(stored, other, message):
    with pytest.raises(InputError, match=message):
        compare([stored("a", [1.0, 2.0]), stored("b", [1.0, 2.0], **other)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "is not a folder"),
        ("empty", "holds no run"),
        ("done unfinished", "give resume=unfinished"),
        ("done damaged", "is damaged"),
        ("done --metric rsme", "give --metric rmse"),
        ("done --against member", "Did you mean members?"),
        ("done --baseline enkf", "choose from letkf"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(stored, call, arguments, message):
    Path("empty").mkdir()
    stored("done", [1.0, 2.0])
    (stored("unfinished", [1.0]) / "summary.json").unlink()
    (stored("damaged", [1.0]) / "summary.json").write_text("{")
    assert message in call(main, arguments)
    assert not Path("runs").exists()
