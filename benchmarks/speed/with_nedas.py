"""NEDAS's Numba ETKF on each local domain, in float64, in a cycle that Numba compiles whole."""

import multiprocessing
import os

import numba
import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import (
    ensemble_transform_weights,
    mean_preserving_rotation,
)
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func
from protocol import read_task, report, timed
from threadpoolctl import threadpool_limits

task = read_task()
batch, cycles, dim = task.truth.shape
observed, dt, steps, block = np.asarray(task.observed), task.dt, task.steps, task.block
inflation, deviation = task.inflation, task.observation_noise**0.5
gaps = np.abs(np.arange(0, dim, block)[:, None] + (block - 1) / 2 - observed)
# NEDAS takes the taper's whole width, and scales the observations by the root of the taper.
factors = np.sqrt([gaspari_cohn_func(np.minimum(g, dim - g), 2 * task.radius) for g in gaps])


@numba.njit
def tendency(x):
    rate = np.empty_like(x)
    for j in range(dim):
        ahead, behind, far, own = x[(j + 1) % dim], x[j - 1], x[j - 2], x[j]
        for i in range(x.shape[1]):
            rate[j, i] = (ahead[i] - far[i]) * behind[i] - own[i] + 8.0
    return rate


@numba.njit
def filter_series(x, y):
    """The means `(T, m)`, from the members `(m, N)`."""
    members, means = x.shape[1], np.empty((len(y), dim))
    for cycle in range(len(y)):
        for _ in range(steps):
            k1 = tendency(x)
            k2 = tendency(x + dt / 2 * k1)
            k3 = tendency(x + dt / 2 * k2)
            x = x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))
        predicted, rotation = x[observed].T, mean_preserving_rotation(members)
        for domain, factor in enumerate(factors):
            near = np.flatnonzero(factor > 0)
            errors = np.full(len(near), deviation)
            weights = ensemble_transform_weights(
                y[cycle][near], errors, predicted[:, near], factor[near], rotation, False
            )
            rows = slice(domain * block, (domain + 1) * block)
            x[rows] = np.ascontiguousarray(x[rows]) @ weights
        means[cycle] = x.sum(axis=1) / members
        mean = means[cycle].reshape(dim, 1)
        x = mean + inflation * (x - mean)
    return means


def one_run(run, cycles=None):
    draws = np.random.default_rng(run).standard_normal((dim, task.members))
    members = np.asarray(task.prior_mean)[:, None] + task.prior_variance**0.5 * draws
    return filter_series(members, task.y[run, :cycles].astype(float))


threadpool_limits(1)  # there is one process for each core
_, seconds = timed(lambda: one_run(0, cycles=1))
with multiprocessing.get_context("fork").Pool(min(batch, os.cpu_count())) as pool:
    report(task, lambda: np.stack(pool.map(one_run, range(batch), chunksize=1)), seconds, repeats=1)
