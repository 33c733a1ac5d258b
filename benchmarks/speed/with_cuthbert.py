"""cuthbert's stochastic EnKF: float32, under jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter
from protocol import read_task, report, timed

task = read_task()
jax.config.update("jax_platforms", "cuda" if task.device.startswith("cuda") else "cpu")
dt, dim = task.dt, task.truth.shape[-1]
observed = np.asarray(task.observed)
noise_scale = jnp.sqrt(dt * jnp.asarray(task.model_noise))


def lorenz95(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8.0


def lorenz63(x):
    return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def model_step(x, key):
    f = {"Lorenz95": lorenz95, "Lorenz63": lorenz63}[task.system]
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    k4 = f(x + dt * k3)
    noise = noise_scale * jax.random.normal(key, x.shape)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4) + noise, None


def forecast(x, key):
    return jax.lax.scan(model_step, x, jax.random.split(key, task.steps))[0]


def draw_member(key):
    return jnp.asarray(task.prior_mean) + task.prior_variance**0.5 * jax.random.normal(key, (dim,))


def observation(y):
    return (lambda x: x[observed]), task.observation_noise**0.5 * jnp.eye(len(observed)), y


enkf = build_filter(draw_member, lambda _: forecast, observation, task.members)


def filter_series(y, key):
    # Only the means are stacked. cuthbert.filter would also store every ensemble.
    def cycle(state, y_now):
        state = enkf.filter_combine(state, enkf.filter_prepare(y_now, key=key))
        return state, state.mean

    return jax.lax.scan(cycle, enkf.init_prepare(key=key)._replace(model_inputs=y[0]), y)[1]


arguments = jnp.asarray(task.y), jax.random.split(jax.random.key(0), len(task.y))
compiled, seconds = timed(jax.jit(jax.vmap(filter_series)).lower(*arguments).compile)
report(task, lambda: np.asarray(compiled(*arguments)), seconds)
