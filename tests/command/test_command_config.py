import pytest

from torch_engsf._commands import CONF, build, compose
from torch_engsf._setup.planning import plan

SMALL_OCEAN = (
    "model.dynamics.size=21 model.prior.count=36 model.prior.spin_up=5 model.prior.spacing=1.25"
)


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


@pytest.mark.parametrize("name", options("filter"))
def test_every_filter_runs_on_the_linear_model_and_has_a_style(finished, name):
    from torch_engsf._reports.plots.style import FILTERS

    summary = finished(f"model=linear filter={name} cycles=3 batch=2 log.every=3").summary()
    assert summary["filter"] == name
    assert 0 < summary["metrics"]["rmse"]["mean"] < 2
    assert name in FILTERS


@pytest.mark.parametrize(
    "setup",
    [f"model={name}" for name in options("model")]
    + [f"experiment={name}" for name in options("experiment")],
)
def test_every_setup_runs(finished, setup, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_ENGSF_CACHE", str(tmp_path))
    if "quasi_geostrophic" in setup:
        setup += f" {SMALL_OCEAN}"
    summary = finished(f"{setup} filter=local_engsf cycles=1 batch=1 truth.spin_up=0").summary()
    assert summary["failed"] == []
    assert summary["metrics"]["spread"]["mean"] > 0


def test_the_default_is_the_papers_example_4_without_compiling():
    experiment = plan(build(compose(["device=cpu"])))
    config = experiment.config
    assert (config["cycles"], config["members"], config["batch"]) == (1000, 100, 8)
    assert experiment.times()[[0, -1]].tolist() == pytest.approx([0.05, 50.0])
    assert (config["compile"], config["chunk"]) == (False, 8)


def test_a_large_batch_is_compiled_and_cut_into_equal_chunks():
    config = plan(
        build(compose(["device=cpu", "model=lorenz63", "batch=10000", "kernels=false"]))
    ).config
    assert config["compile"] is True
    assert config["chunk"] < 10000
    assert 10000 % config["chunk"] == 0


@pytest.mark.parametrize(("members", "radius"), [(2, 1), (19, 1), (21, 7), (999, 7)])
def test_tuned_settings_are_those_of_the_nearest_members_in_log(members, radius):
    table = "+tuned.etkf={10:{radius:1},40:{radius:7}}"
    overrides = ["filter=etkf", table, "+filter.radius=${tuned:radius,null}", f"members={members}"]
    assert compose(overrides)["filter"]["radius"] == radius


@pytest.mark.parametrize(("window", "radius"), [(1, 1), (2, 2), (3, 2), (9, 5)])
def test_tuned_settings_are_those_of_the_nearest_window(window, radius):
    tables = {"etkf": 1, "etkf_window_2": 2, "etkf_window_5": 5}
    overrides = [f"+tuned.{name}={{10:{{radius:{value}}}}}" for name, value in tables.items()]
    overrides += ["filter=etkf", "+filter.radius=${tuned:radius,null}", f"+filter.window={window}"]
    assert compose(overrides)["filter"]["radius"] == radius


def test_the_command_line_wins_over_the_table():
    config = compose(["experiment=lorenz96_hard", "filter=letkf", "filter.radius=1.25"])
    assert config["filter"]["radius"] == 1.25
    assert "filter.radius=1.25" in config["overrides"]


def test_a_models_table_does_not_reach_its_experiments():
    overrides = ["filter=engsf_paper", "+tuned.engsf_paper={10:{inflation:1.5}}"]
    assert compose(overrides)["filter"]["inflation"] == 1.5
    assert compose([*overrides, "experiment=lorenz96_hard"])["filter"]["inflation"] != 1.5


def test_the_size_of_the_ring_is_one_key():
    experiment = build(compose(["experiment=lorenz96_hard", "model.dynamics.dim=12"]))
    assert experiment.model.prior.mean.tensor.tolist() == [1.0] + [0.0] * 11
    assert experiment.observed_variables() == [0, 2, 4, 6, 8, 10]


def test_help_lists_the_choices(command, capsys):
    assert command("--help") is None
    shown = capsys.readouterr().out
    assert all(name in shown for name in options("filter") + options("experiment"))
