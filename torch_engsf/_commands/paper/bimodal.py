"""Example 1: one update of a prior with two narrow modes."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_engsf._commands.paper.bimodal_figures import (
    divergence_figure,
    problem_figure,
    update_figure,
)
from torch_engsf._commands.paper.report import Report, paired_rows
from torch_engsf._commands.paper.study import Study
from torch_engsf._execution.arrays import Arrays
from torch_engsf._filters.base import Filter
from torch_engsf._filters.engsf import EnGSF
from torch_engsf._filters.enkf import EnKF
from torch_engsf._filters.ensrf import EnSRF
from torch_engsf._filters.state import State
from torch_engsf._loop.steps import analyse, posterior_mixture
from torch_engsf._maths.mixture import GaussianMixture
from torch_engsf._models.observation import Observation
from torch_engsf._setup.config import Config

MODES, MODE_SD = (-1.5, 1.5), 0.1
_FILTERS: dict[str, Callable[[], Filter]] = {
    "enkf": EnKF,
    "ensrf": EnSRF,
    "engsf": partial(EnGSF, "paper"),
}
_GRID = (-2.5, 2.5, 1001)  # beyond it the prior has less than 1e-22 of its mass
_POINTS_AT_ONCE = 25


def report(study: Study) -> Report:
    """For each reading of the likelihood's variance."""
    settings = study.settings
    problems = {v: exact_densities(settings["datum"], v) for v in settings["variances"]}
    rows, divergences, figures = [], {}, {"problem": problem_figure(problems)}
    for variance, problem in problems.items():
        updates = {
            (name, members): study.remember(
                f"{name}_{members}_variance_{variance:g}",
                settings,
                partial(update, settings, name, members, variance),
            )
            for members in settings["members"]
            for name in _FILTERS
        }
        divergences[variance], by_kernels = (
            paired_rows(f"{title}, R = {variance:g}", {c: u[key] for c, u in updates.items()})
            for key, title in (("kl", "KL divergence"), ("kernel_kl", "KL of kernel densities"))
        )
        rows += divergences[variance] + by_kernels
        figures[f"updates_variance_{variance:g}"] = update_figure(problem, updates, variance)
    figures["divergence"] = divergence_figure(divergences)
    return Report("Example 1: a bimodal update", rows, figures)


def exact_densities(datum: float, variance: float) -> Arrays:
    """The `prior`, `likelihood` and `posterior` at the points `x`."""
    x, step = np.linspace(*_GRID, retstep=True)
    log_prior = np.logaddexp(*(-0.5 * ((x - mode) / MODE_SD) ** 2 for mode in MODES))
    log_likelihood = -0.5 * (datum - x) ** 2 / variance
    posterior = np.exp((joint := log_prior + log_likelihood) - joint.max())
    return {
        "x": x,
        "prior": np.exp(log_prior) / (len(MODES) * MODE_SD * math.sqrt(2 * math.pi)),
        "likelihood": np.exp(log_likelihood) / math.sqrt(2 * math.pi * variance),
        "posterior": posterior / (step * posterior.sum()),
    }


def update(settings: Config, name: str, members: int, variance: float) -> Arrays:
    """Update each seed's draw from the prior with the filter `name`.

    Returns:
        For each seed, the posterior's kernel `density` on the grid and its divergence `kernel_kl`,
        and `kl`, for which the Kalman filters get the Gaussian with their two moments. For the
        first seed, the members `before` and `after`, and their `weights`.
    """
    modes = torch.tensor(MODES, dtype=torch.float64, device=settings["device"])
    modes = modes.expand(settings["seeds"], -1).unsqueeze(-1)
    prior = _equal_mixture(modes, torch.full_like(modes[:, :1], MODE_SD))
    state = State.from_ensemble(prior.sample(members, settings["seed"]), seed=settings["seed"])
    filter, observation = _FILTERS[name](), Observation(None, variance)
    y = modes.new_tensor([settings["datum"]])
    if isinstance(filter, EnGSF):
        kernels = fitted = posterior_mixture(observation, filter, state, y)
    else:
        after = analyse(observation, filter, state, y)[0].ensemble
        sd = after.std(1, keepdim=True)
        kernels = _equal_mixture(after, members ** (-1 / 3) * sd)  # the paper's bandwidth
        fitted = _equal_mixture(after.mean(1, keepdim=True).expand(-1, 2, -1), sd)

    exact = exact_densities(settings["datum"], variance)
    x, truth = modes.new_tensor(exact["x"]), modes.new_tensor(exact["posterior"])
    log_density = _log_density(kernels, x)
    log_fitted = log_density if fitted is kernels else _log_density(fitted, x)
    found = {
        "density": log_density.exp(),
        "kernel_kl": kl_divergence(x, truth, log_density),
        "kl": kl_divergence(x, truth, log_fitted),
        "before": state.ensemble[0, :, 0],
        "after": kernels.centres[0, :, 0],
        "weights": kernels.weights[0],
    }
    return {key: values.cpu().numpy() for key, values in found.items()}


def kl_divergence(x: Tensor, p: Tensor, log_q: Tensor) -> Tensor:
    """`∫ p log(p / q)` over the even grid `x`. It takes `log q`, as a narrow `q` underflows."""
    return (torch.xlogy(p, p) - p * log_q).sum(-1) * (x[1] - x[0])


def _equal_mixture(centres: Tensor, sd: Tensor) -> GaussianMixture:
    return GaussianMixture(torch.zeros_like(centres[..., 0]).log_softmax(-1), centres, sd)


def _log_density(mixture: GaussianMixture, x: Tensor) -> Tensor:
    parts = x.unsqueeze(-1).split(_POINTS_AT_ONCE)
    return torch.cat([mixture.log_prob(part) for part in parts], dim=-1)
