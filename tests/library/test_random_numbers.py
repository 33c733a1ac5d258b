import numpy as np
import pytest
import torch
from library_cases import FALSE_ALARM, assert_close, assert_unbiased, to_numpy
from scipy import stats

from torch_engsf._maths.random import (
    Stream,
    _split_mix,
    normal,
    permutation,
    split,
    stream_key,
    uniform,
)

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def keys(count, device, stream=Stream.MODEL_NOISE):
    return stream_key(torch.arange(count, device=device), stream)


def assert_independent(first, second):
    """Pairs of standard normals fill an 8 by 8 table of equally likely cells evenly."""
    cells = [(8 * stats.norm.cdf(to_numpy(x).ravel())).astype(int) for x in (first, second)]
    assert stats.chisquare(np.bincount(8 * cells[0] + cells[1], minlength=64)).pvalue > FALSE_ALARM
    assert_unbiased((first * second).flatten(), 0)


def test_split_mix_gives_its_published_outputs(device):
    outputs = to_numpy(_split_mix(torch.arange(3, device=device))).astype(np.uint64)
    assert outputs.tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@both_dtypes
def test_normals_have_the_right_moments_tails_and_distribution(dtype, device):
    draws = to_numpy(normal(keys(100, device), 101, 99, dtype).double()).ravel()
    for power, moment in enumerate([0, 1, 0, 3], start=1):
        assert_unbiased(draws**power, moment)
    for limit in (3, 4, 4.5):
        beyond = int((np.abs(draws) > limit).sum())
        assert stats.binomtest(beyond, len(draws), 2 * stats.norm.sf(limit)).pvalue > FALSE_ALARM
    assert stats.kstest(draws[:200_000], "norm").pvalue > FALSE_ALARM


@both_dtypes
def test_uniforms_are_even_and_never_reach_the_ends(dtype, device):
    draws = to_numpy(uniform(keys(100, device), 2000, dtype)).ravel()
    assert 0 < draws.min() <= draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > FALSE_ALARM


def test_the_first_draw_of_consecutive_seeds_is_normal(device):
    draws = to_numpy(normal(keys(100_000, device), 1, 1, torch.float64)).ravel()
    assert stats.kstest(draws, "norm").pvalue > FALSE_ALARM


@pytest.mark.parametrize("axis", range(4), ids=["steps", "seeds", "members", "variables"])
def test_neighbours_are_independent(axis, device):
    draws = normal(split(keys(20, device), 20), 32, 16, torch.float64).movedim(axis, 0)
    assert_independent(draws[::2], draws[1::2])
    assert_independent(*draws.chunk(2))  # along the variables, Box and Muller's pairs


def test_streams_are_independent(device):
    draws = [normal(keys(50, device, stream), 20, 20, torch.float64) for stream in Stream]
    assert_independent(torch.stack(draws[:-1]), torch.stack(draws[1:]))


def test_no_two_seeds_streams_or_steps_share_a_key(device):
    every = torch.stack([split(keys(300, device, stream), 300) for stream in Stream])
    assert len(every.unique()) == every.numel()


def test_a_draw_depends_on_its_key_alone(device):
    steps = split(keys(9, device), 6)
    assert torch.equal(steps[4:], split(keys(9, device), 2, first=4))
    together = normal(steps, 5, 3, torch.float64)
    assert_close(normal(steps[2, 7:8], 5, 3, torch.float64)[0], together[2, 7], 1e-14)
    assert_close(normal(steps, 5, 3, torch.float32), together, 1e-4)


def test_permutations_are_equally_likely(device):
    _, counts = permutation(keys(24_000, device), 4).unique(dim=0, return_counts=True)
    assert len(counts) == 24
    assert stats.chisquare(to_numpy(counts)).pvalue > FALSE_ALARM
