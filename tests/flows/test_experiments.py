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


@pytest.mark.parametrize(
    ("case", "published"),
    [
        ("lorenz96_half cycles=1000", 2.2),  # 5% above DAPPER's tuned LETKF
        ("lorenz96_sparse cycles=600", 1.16),  # Bach et al. (2025) have 1.30 for theirs
    ],
)
def test_untuned_it_keeps_up_with_the_tuned_filters_of_others(case, published, device):
    rmse, spread = scores(f"experiment={case} filter.radius=auto batch=12", device)
    assert rmse.mean() < published + 3 * rmse.std() / 12**0.5
    assert 0.8 < spread.mean() / rmse.mean() < 1.2
