import inspect
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import get_class
from scipy import stats

import torch_engsf as te
from torch_engsf._commands import RunFolder, build
from torch_engsf._commands.comparison.estimate import Estimate

SCORES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "scores.py"))
SECTIONS = SCORES["SECTIONS"]
SHORT = {
    "lorenz63_standard": "cycles=70 burn_in=10",
    "lorenz96_standard": "cycles=280 burn_in=150",
}
PUBLISHED = [
    pytest.param(name, row, id=f"{name}-{row.filter}-{row.members}")
    for name in SHORT
    for row in SECTIONS[name].rows
    if row.published and row.filter != "iterated_engsf"  # which is not the method that DAPPER ran
]


@pytest.fixture(scope="module")
def truths():
    return {}


@pytest.mark.parametrize(("name", "row"), PUBLISHED)
def test_a_short_run_has_dappers_score(name, row, device, truths):
    job = SCORES["Job"](name, row, Path(), [*SHORT[name].split(), f"device={device}"])
    experiment = build(job.config)
    model, times = experiment.model, experiment.times()
    if name not in truths:
        truths[name] = te.simulate(model, times, batch=12)
    truth, y = truths[name]
    result = te.assimilate(model, experiment.filter, y, times, members=row.members, truth=truth)
    rmse = result.history["rmse"][:, experiment.config["burn_in"] :].mean(1).cpu().numpy()
    # A seed that loses track would widen a mean's standard error until any score passed.
    stderr = stats.median_abs_deviation(rmse, scale="normal") * np.sqrt(np.pi / 2 / len(rmse))
    assert np.median(rmse) < (1 + SCORES["TOLERANCE"]) * row.published + 3 * stderr
    assert np.median(rmse) > 0.75 * row.published - 3 * stderr  # or the problem is an easier one


@pytest.mark.parametrize("name", ["local_engsf", "iterated_engsf"])
def test_the_carry_over_case_sets_only_a_radius_and_its_blocks(name):
    row = next(row for row in SECTIONS["carry_over"].rows if row.filter == name)
    settings = SCORES["Job"]("carry_over", row, Path(), []).config["filter"]
    kind = get_class(settings.pop("_target_"))
    defaults = {key: value.default for key, value in inspect.signature(kind).parameters.items()}
    defaults["forecasts"] = kind().forecasts  # which follows the window
    assert {key for key, value in settings.items() if value != defaults[key]} - {"block"} == {
        "radius"
    }


@pytest.fixture
def page(call, device, monkeypatch):
    """Write the page for two small tables, running only one."""
    for name in SECTIONS.keys() - {"lorenz96_hard", "carry_over"}:
        monkeypatch.delitem(SECTIONS, name)
    for name, section in SECTIONS.items():
        rows = [row for row in section.rows if (row.filter, row.members) == ("letkf", 40)]
        monkeypatch.setitem(SECTIONS, name, section._replace(rows=rows))

    def page(overrides, only="lorenz96_hard", folder="kept"):
        toy = f"batch=2 burn_in=0 device={device} compile=false log.figures=false"
        options = f"--only {only} --reuse {folder} --docs docs"
        assert call(SCORES["main"], f"{overrides} {toy} {options}") is None
        return Path("docs/scores.md").read_text("utf-8")

    return page


def test_a_table_is_run_alone_and_the_others_stay_while_their_settings_do(page):
    first = page("cycles=2").partition("## carry_over")[0].partition("## lorenz96_hard")[2]
    both = page("cycles=2", only="carry_over", folder="other")
    assert both.partition("## lorenz96_hard")[2].startswith(first)
    assert "not run" not in both
    assert page("cycles=2", only="", folder="empty") == both
    Path("docs/scores.md").write_text(both.replace("radius=5.0,", "radius=7.0,"), "utf-8")
    assert page("cycles=2", only="", folder="empty").count("not run") == 1


def test_the_page_shows_what_ran_and_finished_rows_are_reused(page):
    text = page("cycles=2")
    folders = map(RunFolder, Path("kept").glob("*/*"))
    folder, untuned = sorted(folders, key=lambda own: own.config()["filter"]["radius"] == "auto")
    rmse, alone = (own.summary()["metrics"]["rmse"] for own in (folder, untuned))
    assert Estimate.of(np.array(alone["per_seed"])).text() in text
    rmse = rmse["mean"]
    assert f"{rmse / 1.0 - 1:+.1%}" in text
    assert text.count("not run") == 1
    assert Path("docs/figures/lorenz96_hard.png").exists()
    command = text.partition("## lorenz96_hard")[2].partition("torch-engsf ")[2].splitlines()[0]
    assert shlex.split(command) == folder.config()["overrides"]

    written = folder.summary_file.stat().st_mtime_ns
    assert page("cycles=2") == text
    assert folder.summary_file.stat().st_mtime_ns == written
    folder.summary_file.unlink()  # as if it had been killed
    assert page("cycles=2") == text
    page("cycles=3")
    assert len(list(Path("kept").glob("*/*"))) == 4
