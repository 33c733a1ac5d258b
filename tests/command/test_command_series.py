"""Whole-series smoothing, series of different lengths, and models beyond additive noise."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_engsf as te
from torch_engsf._commands import build, compose, run

WELLS = "well,day,level\na,1,900\na,2,910\na,3,990\na,4,950\nb,1,1200\nb,2,1300\n"
READ = "experiment=nile data.path=mine.csv data.time=day data.values=[level] data.series=well"


def resume(folder, *overrides):
    return run(compose([f"resume={folder.path}", *overrides]))


def test_smoothing_all_is_the_librarys_in_any_segments_and_after_resuming(finished, quick):
    overrides = "model=linear filter=enkf dtype=float64 batch=3 chunk=2 lag=all log.every=2"
    folder = finished(f"{overrides} cycles=3")
    summary = resume(folder, "cycles=7")
    experiment = build(compose([*quick, *overrides.split(), "cycles=7"]))
    truth, y = te.simulate(experiment.model, experiment.times(), batch=3)
    expected = te.assimilate(
        experiment.model, experiment.filter, y, experiment.times(), members=10, lag="all"
    ).history
    results = folder.results()
    for name in ("smoothed_mean", "smoothed_std"):
        np.testing.assert_allclose(results[name], expected[name].cpu(), rtol=1e-7)
    rmse = (expected["smoothed_mean"] - truth).square().mean(-1).sqrt().mean()
    assert summary["metrics"]["smoothed_rmse"]["mean"] == pytest.approx(rmse.item())
    assert not {"ensemble", "past"} & results.keys()


@pytest.mark.parametrize("settings", ["filter=kalman lag=all", "filter=engsf lag=all", "lag=1"])
def test_a_short_series_has_the_result_that_it_has_alone(finished, settings):
    Path("mine.csv").write_text(WELLS)
    both = finished(f"{READ} {settings}")
    Path("mine.csv").write_text("well,day,level\nb,1,1200\nb,2,1300\n")
    alone = finished(f"{READ} {settings} seed=1")
    table, expected = (pd.read_csv(folder.estimates_file) for folder in (both, alone))
    np.testing.assert_allclose(table.iloc[4:, 1:], expected.iloc[:, 1:], rtol=1e-9)
    for name, metric in alone.summary()["metrics"].items():
        assert both.summary()["metrics"][name]["per_seed"][1] == pytest.approx(metric["mean"])


def test_a_forecast_is_its_own_smoothed_estimate(finished):
    Path("mine.csv").write_text(WELLS)
    table = pd.read_csv(finished(f"{READ} filter=kalman lag=all forecast=2").estimates_file)
    ahead = table[table.forecast]
    assert ahead.well.tolist() == ["a"] * 2 + ["b"] * 4
    assert ahead.level_smoothed_sd.tolist() == ahead.level_sd.tolist()
    assert table.level_smoothed_sd[0] < table.level_sd[0]
