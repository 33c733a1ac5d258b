"""The textbook Kalman filter and smoother in NumPy. It shares no code with the library."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

DT = 0.5


@dataclass(frozen=True)
class LinearProblem:
    """A linear-Gaussian model whose F, Q, H, R and control may have a leading axis of steps."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    times: np.ndarray
    control: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def at(self, name, step):
        value = getattr(self, name)
        return value[step] if self.varies(name) else value

    def varies(self, name):
        return getattr(self, name).ndim == (2 if name == "control" else 3)

    @property
    def steps(self):
        """The step at which each observation is made."""
        return np.rint(self.times / DT).astype(int)

    def observations(self, runs, seed=0, missing=0.0):
        """`(runs, T, n)`, drawn from the model."""
        rng = np.random.default_rng(seed)
        x, y = rng.multivariate_normal(self.mean, self.cov, runs), []
        for step in range(self.steps[-1] + 1):
            H, R, Q = (self.at(name, step) for name in "HRQ")
            if step in self.steps:
                y.append(x @ H.T + rng.multivariate_normal(np.zeros(len(R)), R, runs))
            x = x @ self.at("F", step).T + self.at("control", step)
            x = x + rng.multivariate_normal(np.zeros(len(Q)), Q, runs)
        y = np.stack(y, axis=1)
        return np.where(rng.random(y.shape) < missing, np.nan, y)


class Exact(NamedTuple):
    mean: np.ndarray  # (T, m)
    cov: np.ndarray  # (T, m, m)
    log_likelihood: np.ndarray  # (T,)


def _filter_every_step(problem, y):
    mean, cov = problem.mean, problem.cov
    data = dict(zip(problem.steps, y, strict=False))
    forecasts, analyses, terms = [], [], []
    for step in range(max(data) + 1):
        forecasts.append((mean, cov))
        if step in data:
            seen = ~np.isnan(data[step])
            H, R = problem.at("H", step)[seen], problem.at("R", step)[np.ix_(seen, seen)]
            S, d = H @ cov @ H.T + R, data[step][seen] - H @ mean
            terms.append(stats.multivariate_normal(cov=S).logpdf(d) if seen.any() else 0.0)
            K = cov @ H.T @ np.linalg.inv(S)
            mean, cov = mean + K @ d, cov - K @ S @ K.T
        analyses.append((mean, cov))
        F = problem.at("F", step)
        mean, cov = F @ mean + problem.at("control", step), F @ cov @ F.T + problem.at("Q", step)
    return forecasts, analyses, np.array(terms)


def _at_observations(problem, estimates, terms):
    means, covs = zip(*(estimates[step] for step in problem.steps[: len(terms)]), strict=True)
    return Exact(np.array(means), np.array(covs), terms)


def kalman_filter(problem, y):
    _, analyses, terms = _filter_every_step(problem, y)
    return _at_observations(problem, analyses, terms)


def rts_smoother(problem, y):
    """Rauch, Tung and Striebel's backward pass over the observations `y` `(T or fewer, n)`."""
    forecasts, estimates, terms = _filter_every_step(problem, y)
    for step in reversed(range(len(estimates) - 1)):
        (mean, cov), (ahead, ahead_cov) = estimates[step], forecasts[step + 1]
        G = cov @ problem.at("F", step).T @ np.linalg.pinv(ahead_cov)
        later, later_cov = estimates[step + 1]
        estimates[step] = mean + G @ (later - ahead), cov + G @ (later_cov - ahead_cov) @ G.T
    return _at_observations(problem, estimates, terms)


PLAIN = LinearProblem(
    F=np.array([[0.9, 0.2, 0.0], [-0.3, 0.8, 0.1], [0.1, 0.2, 0.7]]),
    Q=np.array([[0.3, 0.1, 0.0], [0.1, 0.2, -0.05], [0.0, -0.05, 0.25]]),
    H=np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]]),
    R=np.diag([1.5, 1.0]),
    mean=np.array([1.0, -2.0, 0.5]),
    cov=np.array([[1.0, 0.3, 0.0], [0.3, 0.8, 0.2], [0.0, 0.2, 0.6]]),
    times=np.array([0.0, 0.5, 2.0, 3.0]),
)
DENSE = replace(
    PLAIN,
    H=np.vstack([PLAIN.H, [0.5, 0.0, 0.5]]),
    R=np.array([[2.0, 0.9, 0.4], [0.9, 1.5, -0.3], [0.4, -0.3, 1.8]]),
)
_wave = (1 + 0.6 * np.sin(2.0 * np.arange(7)))[:, None, None]
VARYING = replace(
    PLAIN,
    F=PLAIN.F * _wave**0.3,
    Q=PLAIN.Q * _wave**2,
    H=PLAIN.H * _wave[::-1],
    R=PLAIN.R * _wave,
    control=np.cos(np.arange(21.0)).reshape(7, 3),
)
SINGULAR = replace(
    PLAIN,
    Q=np.outer([0.5, -0.3, 0.0], [0.5, -0.3, 0.0]),
    cov=np.outer([1.0, 0.5, -0.5], [1.0, 0.5, -0.5]),
)
# Sensors that overlap and differ in quality, so that the order of a square root's factors matters.
REDUNDANT = replace(
    PLAIN,
    H=np.array([[1.0, 0.0, 0.0], [1.0, 0.3, 0.0], [0.8, 0.0, 0.3]]),
    R=np.diag([4.0, 1.0, 0.25]),
    times=np.array([0.0, 1.0]),
)
