"""The experiments as their configs state them, cut short."""

import pytest

import torch_engsf as te
from torch_engsf._commands import build, compose


def scores(overrides, device):
    """The RMSE and the spread after the burn-in, each `(batch,)`."""
    experiment = build(compose([*overrides.split(), f"device={device}"]))
    model, times, config = experiment.model, experiment.times(), experiment.config
    start = -config["truth"]["spin_up"]
    truth, y = te.simulate(model, times, batch=config["batch"], start=start)
    result = te.assimilate(
        model, experiment.filter, y, times, members=config["members"], truth=truth
    )
    return (result.history[name][:, config["burn_in"] :].mean(1) for name in ("rmse", "spread"))


def test_the_letkf_has_dappers_score_on_kuramoto_sivashinsky(device):
    rmse, _ = scores("experiment=kuramoto_sivashinsky cycles=700 burn_in=200 batch=6", device)
    assert rmse.mean().item() == pytest.approx(
        0.11, abs=0.07 * 0.11 + 3 * rmse.std().item() / 6**0.5
    )


def test_the_truth_is_found_through_arctan_from_a_prior_that_knows_nothing(device):
    rmse, spread = scores("experiment=lorenz96_arctan batch=4", device)
    assert rmse.max() < 0.07
    assert 0.8 < spread.mean() / rmse.mean() < 1.4
