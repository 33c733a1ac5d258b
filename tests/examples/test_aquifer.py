"""The aquifer example: its solver against a closed form, and its estimate against its truth."""

import runpy
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "aquifer.py"


def test_drawdowns_in_a_uniform_aquifer_follow_the_series_solution():
    example = runpy.run_path(str(EXAMPLE))
    side, modes = example["SIDE"], np.pi * np.arange(1, 100)[:, None]
    y, x = (np.array(np.divmod(example["WATCHED"], side)) + 0.5) / side
    well_y, well_x = (np.array(np.divmod(example["PUMPED"][0], side)) + 0.5) / side
    low, high = np.minimum(y, well_y), np.maximum(y, well_y)
    across = np.cosh(modes * low) * np.cosh(modes * (1 - high)) / (modes * np.sinh(modes))
    green = 2 * np.sum(np.sin(modes * x) * np.sin(modes * well_x) * across, axis=0)
    found = example["drawdowns"](np.full(side**2, 3.0))[: len(x)]
    transmissivity = example["THICKNESS"] * np.exp(3.0)
    np.testing.assert_allclose(found, example["RATE"] / transmissivity * green, rtol=0.02)


@pytest.mark.filterwarnings("error::torch_engsf.FilterWarning")
def test_the_heads_reveal_the_conductivity(device, tmp_path):
    main = runpy.run_path(str(EXAMPLE))["main"]
    scores = main(["--passes=6", f"--device={device}", f"--out={tmp_path}"])
    assert scores["error"] < scores["prior error"] / 2
    assert 0.6 < scores["spread"] / scores["error"] < 1.4 and scores["within 2 sd"] > 0.8
    assert matplotlib.image.imread(tmp_path / "aquifer.png").std() > 0
