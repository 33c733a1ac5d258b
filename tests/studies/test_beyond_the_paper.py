"""A short version of the comparison on `lorenz96_hard`, with the shipped settings."""

import itertools

from scipy import stats

import torch_engsf as te
from torch_engsf._commands import build, compose


def test_each_new_filter_beats_the_one_before_it(device):
    overrides = ["experiment=lorenz96_hard", "members=40", "cycles=130", f"device={device}"]
    experiments = [
        build(compose([*overrides, f"filter={name}"]))
        for name in ("letkf", "local_engsf", "iterated_engsf")
    ]
    model, times = experiments[0].model, experiments[0].times()
    truth, y = te.simulate(model, times, batch=12)
    results = [
        te.assimilate(model, e.filter, y, times, members=40, truth=truth) for e in experiments
    ]
    scores = [result.history["rmse"][:, 30:].mean(1).cpu() for result in results]
    for worse, better in itertools.pairwise(scores):
        assert stats.ttest_rel(better, worse, alternative="less").pvalue < 0.01


def test_a_window_of_two_cycles_beats_one_and_keeps_track(device):
    overrides = ["experiment=lorenz96_hard", "filter=iterated_engsf", "members=20", "cycles=200"]
    experiments = [
        build(compose([*overrides, f"filter.window={window}", f"device={device}"]))
        for window in (1, 2)
    ]
    model, times = experiments[0].model, experiments[0].times()
    truth, y = te.simulate(model, times, batch=16)
    one, two = (
        te.assimilate(model, e.filter, y, times, members=20, truth=truth).history
        for e in experiments
    )
    worse, better, spread = (
        x[:, 30:].mean(1).cpu() for x in (one["rmse"], two["rmse"], two["spread"])
    )
    assert experiments[1].filter.cycle_forecasts <= 21  # what DAPPER's iterative smoother spends
    assert stats.ttest_rel(better.log(), worse.log(), alternative="less").pvalue < 0.01
    assert better.max() < 1.5 * better.median()
    assert abs(spread.mean() / better.mean() - 1) < 0.15
