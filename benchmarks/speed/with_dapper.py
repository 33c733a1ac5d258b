"""DAPPER's filters in float64, its only precision, with one process for each core."""

import multiprocessing
import os

import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.mods.Lorenz96 import step
from dapper.tools.localization import nd_Id_localization
from dapper.tools.seeding import set_seed
from protocol import read_task, report

dapper.tools.progressbar.disable_progbar = True
task = read_task()
batch, cycles, dim = task.truth.shape
observed = np.asarray(task.observed)

observation = modelling.partial_Id_Obs(dim, observed)
observation["noise"] = task.observation_noise
observation["localizer"] = nd_Id_localization((dim,), (2,), observed)  # as in its own set-ups
model = modelling.HiddenMarkovModel(
    {"M": dim, "model": step, "noise": task.model_noise},
    observation,
    modelling.Chronology(task.dt, dko=task.steps, Ko=cycles - 1, BurnIn=0),
    modelling.GaussRV(mu=np.asarray(task.prior_mean), C=task.prior_variance),
)


def filter_series(run):
    set_seed(run + 1)
    method = getattr(methods, task.method)(N=task.members, **task.settings)
    # DAPPER wants a truth at every model step, but only the means are scored here.
    truth = np.repeat(task.truth[run], task.steps, axis=0).astype(float)
    y = task.y[run].astype(float)
    method.assimilate(model, np.vstack([truth[:1], truth]), y, liveplots=False)
    return method.stats.mu.a


workers = min(batch, os.cpu_count())
with multiprocessing.get_context("fork").Pool(workers) as pool:

    def run():
        return np.stack(pool.map(filter_series, range(batch), chunksize=1))

    report(task, run, repeats=3 if batch == 1 else 1)
