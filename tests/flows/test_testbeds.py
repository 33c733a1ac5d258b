import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import torch_engsf as te
from torch_engsf import testbeds
from torch_engsf._cache import cached

POND = {"size": 9, "friction": 1e-6, "count": 12, "spin_up": 5.0, "spacing": 2.5}


def pond(**changes):
    dynamics = te.QuasiGeostrophic(9, friction=1e-6)
    prior = testbeds.ocean_snapshots(**POND | changes)
    return te.StateSpaceModel(dynamics, te.Observation(testbeds.SatelliteTrack(9, 7)), prior)


def test_truths_and_members_are_different_states_of_one_run_from_rest(device):
    model = pond().to(device)
    rest = torch.zeros(81, device=device)
    run = te.simulate(model, 5 + 2.5 * np.arange(12), initial=rest)[0][0]

    def positions_in_run(states):
        distance, index = (states.unsqueeze(-2) - run).norm(dim=-1).min(-1)
        assert distance.max() < 1e-5
        return index

    members = positions_in_run(te.initial_state(model, te.EnKF(), members=6, batch=40).ensemble)
    truths = positions_in_run(te.simulate(model, [0.0], batch=40)[0])
    assert all(len(set(ensemble)) == 6 for ensemble in members.tolist())
    assert truths.unique().tolist() == [0, 4, 8]
    assert members.unique().tolist() == [1, 2, 3, 5, 6, 7, 9, 10, 11]
    alone = te.initial_state(model, te.EnKF(), members=6, seed=3).ensemble
    assert positions_in_run(alone)[0].tolist() == members[3].tolist()


def test_more_members_than_snapshots_are_refused():
    with pytest.raises(te.InputError, match="only 9 snapshots"):
        te.initial_state(pond(), te.EnKF(), members=10)


def test_each_spin_up_is_computed_once(cache, capsys):
    first, again, other = pond(), pond(), pond(spacing=5.0)
    assert capsys.readouterr().err.count("Computing") == len(list(cache.glob("*.npz"))) == 2
    assert torch.equal(first.prior.members, again.prior.members)
    assert not torch.equal(first.prior.members, other.prior.members)


@pytest.mark.filterwarnings("ignore::torch_engsf.FilterWarning")
def test_a_spin_up_that_blows_up_is_refused_and_not_kept(cache):
    with pytest.raises(te.InputError, match="blew up in its spin-up"):
        pond(friction=1.0)
    assert not list(cache.glob("*.npz"))


def ramp():
    return np.arange(1000, dtype=np.float32)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-100],
        lambda data: data[:2000] + bytes(8) + data[2008:],
    ],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_computed_again(damage, cache):
    cached("ramp", {}, ramp)
    (path,) = cache.glob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(cached("ramp", {}, ramp), ramp())
    np.testing.assert_array_equal(cached("ramp", {}, pytest.fail), ramp())


def test_a_folder_that_cannot_be_written_costs_only_time(cache, capsys):
    cache.write_text("a file where the folder should be")
    np.testing.assert_array_equal(cached("ramp", {}, ramp), ramp())
    assert "Set TORCH_ENGSF_CACHE" in capsys.readouterr().err


def test_jobs_that_start_together_compute_once():
    calls, together = [], threading.Barrier(3)

    def compute():
        calls.append(threading.Event().wait(0.1))
        return ramp()

    def job(_):
        together.wait()
        return cached("ramp", {}, compute)

    with ThreadPoolExecutor(3) as pool:
        assert all((array == ramp()).all() for array in pool.map(job, range(3)))
    assert len(calls) == 1


def test_the_track_takes_every_shift_equally_often(device):
    track, times = testbeds.SatelliteTrack().to(device), 5.0 * torch.arange(550, device=device)
    indices = torch.stack([track(time) for time in times]).cpu()
    shifts = indices[:, :1]
    assert (indices - shifts == torch.tensor([16641 * i // 300 for i in range(300)])).all()
    assert shifts.unique().tolist() == list(range(55))
    assert stats.chisquare(shifts.flatten().bincount()).pvalue > 1e-3


def test_the_front_starts_on_its_attractor():
    start = testbeds.kuramoto_sivashinsky_start()
    assert start.mean().abs() < 1e-12
    assert 1 < start.std() < 1.6
