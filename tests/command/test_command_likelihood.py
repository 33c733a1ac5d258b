"""A user's `Likelihood`, from a YAML file and a data file."""

import numpy as np
import torch

import torch_engsf as te

MODEL = """\
# @package _global_
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics: {_target_: torch_engsf.Linear, transition: 0.9, noise: 0.1}
  observation:
    _target_: torch_engsf.Likelihood
    fn: {_target_: counted.cases, _partial_: true}
  prior: {_target_: torch_engsf.Gaussian, mean: [0.0], cov: 1.0}
"""
CASES = "import torch\ndef cases(x, t):\n    return torch.distributions.Poisson(x.exp())\n"


def test_counts_in_a_file_are_filtered_and_resumed_as_in_python(command, quick, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/counts.yaml").write_text(MODEL)
    (tmp_path / "counted.py").write_text(CASES)
    data, rows = tmp_path / "cases.csv", "day,cases\n1,2\n2,\n3,0\n"
    arguments = ["--config-dir", tmp_path, *quick, "model=counts", f"data.path={data}"]
    arguments += ["start=0", "batch=1", "dtype=float64", "members=50"]

    data.write_text(rows + "4,-1\n")
    assert "-1 at time 4" in command(*arguments, "hydra.run.dir=refused")
    data.write_text(rows)
    assert command(*arguments, "hydra.run.dir=run") is None
    data.write_text(rows + "4,5\n")
    assert command("resume=run") is None

    counts = te.Likelihood(lambda x, t: torch.distributions.Poisson(x.exp()))
    model = te.StateSpaceModel(te.Linear(0.9, 0.1), counts, te.Gaussian([0.0], 1.0))
    expected = te.assimilate(model, te.EnGSF(), [2, np.nan, 0, 5], [1, 2, 3, 4], members=50)
    np.testing.assert_allclose(np.load(tmp_path / "run/results.npz")["mean"], expected.mean)
