"""Paths as people type them, and YAML files as editors save them."""

import shutil
from pathlib import Path

import pytest

from torch_engsf._commands import RunFolder, compose

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_model"
YAML = (EXAMPLE / "model" / "pendulum.yaml").read_text("utf-8")
NAMES = ["débit (1).csv", "a[2]=b,c.csv", "it's {1} ${x}.csv", "水位; #1&2!.csv"]
SAVED = {
    "bom": YAML.encode("utf-8-sig"),
    "utf-16": YAML.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": YAML.encode("utf-16-be"),
    "cp1252": f"{YAML}# the angle in °\n".encode("cp1252"),
    "comment first": f"# {'a long remark ' * 50}\n\n{YAML}".encode(),
    "marker first": f"---\n{YAML}".encode(),
    "no package": YAML.partition("\n")[2].encode(),
    "hard spaces": YAML.replace("  ", "\xa0\xa0").encode(),
}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_of_any_name_runs_and_resumes(command, quick, name):
    Path(name).write_text("année,débit (m³/s)\n1901,900\n1902,950\n", "utf-8")
    columns = ["data.time=année", "data.values=[débit (m³/s)]"]
    arguments = [*quick, "experiment=nile", f"data.path={name}", *columns]
    assert command(*arguments, "hydra.run.dir=été (2)") is None
    assert Path(RunFolder("été (2)").config()["data"]["path"]).name == name
    assert command(*arguments, "resume=été (2)") is None


def test_a_comma_sweeps_unless_it_is_in_a_files_name(command, quick):
    for name in ("é.csv", "b (1).csv", "c,d.csv"):
        Path(name).write_text("year,volume\n1,900\n")
    for jobs, value in ((2, "é.csv,b (1).csv"), (1, "c,d.csv")):
        arguments = ["experiment=nile", f"data.path={value}", f"hydra.sweep.dir=of{jobs}"]
        assert command("-m", *quick, *arguments) is None
        assert len(list(Path(f"of{jobs}").glob("*/summary.json"))) == jobs


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("data.date_format=%d %b, %Y", "%d %b, %Y"),
        ("data.path='a, b.csv'", "a, b.csv"),
        ("data.path=${chosen.filter}.csv", "engsf.csv"),
        ("data.path=null", None),
        ("data.time=[0, 1]", [0, 1]),
        ("data.values=['a,b', c]", ["a,b", "c"]),
        ("data.fill_value={a:99,b:[1,2]}", {"a": 99, "b": [1, 2]}),
    ],
)
def test_hydras_own_grammar_still_holds(override, value):
    assert compose([override])["data"][override.partition("=")[0].removeprefix("data.")] == value


@pytest.mark.parametrize("data", SAVED.values(), ids=list(SAVED))
def test_yaml_as_it_is_saved(command, capsys, data):
    shutil.copytree(EXAMPLE, ".", dirs_exist_ok=True)
    Path("model/saved.yaml").write_bytes(data)
    shown = []
    for name in ("pendulum", "saved"):
        assert command("--config-dir", ".", f"model={name}", "--cfg", "job") is None
        shown.append(capsys.readouterr().out)
    assert "pendulum.build" in shown[0]
    assert shown[0] == shown[1]


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (YAML.replace("angle,", "angle°,").encode("cp1252"), "line 9"),
        (YAML.replace("  length", "\tlength").encode(), "line 4"),
    ],
    ids=["code page in a value", "tab"],
)
def test_yaml_that_cannot_be_read_is_named(command, data, advice):
    Path("model").mkdir()
    Path("model/mine.yaml").write_bytes(data)
    error = command("--config-dir", ".", "model=mine")
    assert "mine.yaml" in error
    assert advice in error
