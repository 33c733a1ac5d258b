import pytest
import torch

CASES = {
    "membrs=5": "Did you mean members?",
    "+membrs=5": "Did you mean members?",
    "filtr=enkf": "Did you mean filter?",
    "filter.radius=5": "filter.bandwidth",
    "data.pth=a.csv": "Did you mean data.path?",
    "filter=enfk": "There is no filter=enfk. Choose from engsf",
    "experiment=nil": "nile",
    "members": "KEY=VALUE",
    "members=5,6": "--multirun",
    "members=1": "at least 2",
    "members=ten": "whole number",
    "members=${nothing}": "nothing",
    "members=1000000000": "GB",
    "batch=1000000000": "GB",
    "cycles=10000000000000": "keep=",
    "cycles=0": "at least 1",
    "dtype=float16": "float32 or float64",
    "device=gpu": "auto, cpu, cuda",
    "device=meta": "cannot compute",
    "compile=maybe": "true or false",
    "keep=[meen]": "mean, std",
    "filter=enkf keep=[bandwidth]": "this filter lacks",
    "forecast=3": "data.path",
    "variables=[a]": "2 variables",
    "interval=0.5": "whole steps",
    "truth.initial=[1,2,3]": "truth.initial has shape (3,)",
    "model.observation.noise=-1": "model.observation: The observation noise has the negative",
    "model.prior.cov=[[1,0.5],[0,1]]": "not symmetric",
    "model.observation.operator=[5]": "from 0 to 1",
    "model._target_=nowhere.build": "--config-dir",
    "+filter.radius=3": "radius",
    "filter.inflation=-1": "above 0",
    "model=lorenz63 filter=kalman": "only for linear models",
    "experiment=lorenz96_hard": "does not fit the chosen model",
    "experiment=lorenz63_standard": "does not fit model=linear",
    "data.path=missing.csv": "missing.csv",
    "experiment=nile cycles=101": "100 times",
    "experiment=nile keep=[rmse]": "no truth",
    "resume=missing": "holds no run",
}


@pytest.mark.parametrize(("overrides", "advice"), CASES.items(), ids=list(CASES))
def test_bad_input_gets_one_line_and_leaves_no_folder(command, quick, tmp_path, overrides, advice):
    error = command(*quick, "model=linear", *overrides.split())
    assert error.startswith("Error: ")
    assert advice in error
    assert "\n" not in error
    assert not list(tmp_path.glob("runs/*"))


def test_hydra_adds_nothing_to_the_line(command, capsys):
    assert "at least 2" in command("members=1")
    assert capsys.readouterr() == ("", "")


def test_cuda_without_a_gpu(command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "device=cpu" in command("device=cuda")


def test_a_refused_run_does_not_take_its_folder(command, quick):
    arguments = [*quick, "model=linear", "cycles=1", "hydra.run.dir=out"]
    assert "whole steps" in command(*arguments, "interval=0.5")
    assert command(*arguments) is None
