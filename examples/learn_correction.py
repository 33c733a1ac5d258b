"""Learn a neural correction to a wrong Lorenz-95, from noisy observations of half its variables.

The wrong model's advection is 30% too weak. The network never sees a true state. It is judged on
unseen seeds against the wrong and the true model, each with its filter tuned against the truth.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torch_engsf as te

Tendency = Callable[[Tensor, Tensor], Tensor]

DIM, INTERVAL, MEMBERS = 40, 0.1, 20
WINDOW, BURN_IN = 5, 20  # in cycles: between updates, and before scoring starts
TRAINING_SEED, TUNING_SEED = 1000, 2000  # the test's seeds start at 0


def lorenz(x: Tensor, t: Tensor, advection: float = 1.0) -> Tensor:
    """`dx/dt` at `x` `(batch, N, DIM)`."""
    return advection * (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8.0


wrong_lorenz = partial(lorenz, advection=0.7)


class Corrected(nn.Module):
    """The wrong tendency plus a network, the same at each site, that sees five neighbours."""

    def __init__(self) -> None:
        super().__init__()
        last = nn.Linear(32, 1, bias=False)
        nn.init.zeros_(last.weight)  # start as the wrong model
        self.network = nn.Sequential(nn.Linear(5, 32), nn.SiLU(), last)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        neighbours = torch.stack([x.roll(shift, -1) for shift in range(-2, 3)], dim=-1)
        correction: Tensor = self.network(neighbours / 4).squeeze(-1)  # x has an sd of about 4
        return wrong_lorenz(x, t) + 4 * correction


def model_of(tendency: Tendency, noise: float | Tensor | nn.Module) -> te.StateSpaceModel:
    """Half of the ring is observed, and the prior is about as wide as the climate."""
    return te.StateSpaceModel(
        te.ODE(te.pure(tendency), dt=0.05, noise=noise),
        te.Observation(range(0, DIM, 2), noise=0.5),
        te.Gaussian(torch.full((DIM,), 2.3), cov=13.0),
        positions=te.Positions.ring(DIM),
    )


def train(
    y: Tensor, times: Tensor, epochs: int, board: SummaryWriter
) -> tuple[te.StateSpaceModel, te.LETKF]:
    """Fit the network and the model noise to the series `y` `(series, T, n)`."""
    noise = te.LearnableCovariance(2.0)
    model, filter = model_of(Corrected(), noise).to(y.device), te.LETKF(5.0, inflation=1.02)
    loader = DataLoader(TensorDataset(y), batch_size=4, shuffle=True)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.04, betas=(0.8, 0.95))
    steps = epochs * len(loader) * len(times.split(WINDOW))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    step, seed = 0, TRAINING_SEED
    for _ in range(epochs):
        for (series,) in loader:
            state = te.initial_state(model, filter, members=MEMBERS, batch=len(series), seed=seed)
            seed += len(series)
            for window in zip(series.split(WINDOW, dim=1), times.split(WINDOW), strict=True):
                result = te.assimilate(model, filter, *window, state=state)
                state = result.state.detach()  # the next window's gradient stops here
                loss = -result.log_likelihood.mean() / WINDOW
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(model.parameters(), 10.0, error_if_nonfinite=True)
                optimiser.step()
                schedule.step()
                board.add_scalar("loss", loss.item(), step)
                board.add_scalar("model_noise", noise().item(), step)
                step += 1
    return model, filter


@torch.no_grad()
def rmse(
    model: te.StateSpaceModel, filter: te.LETKF, times: Tensor, truth: Tensor, y: Tensor, seed: int
) -> Tensor:
    """Each run's analysis RMSE after the burn-in, `(batch,)`."""
    result = te.assimilate(model, filter, y, times, members=MEMBERS, seed=seed, truth=truth)
    return result.history["rmse"][:, BURN_IN:].mean(-1)


def tune(
    tendency: Tendency,
    times: Tensor,
    truth: Tensor,
    y: Tensor,
    noises: list[float],
    radii: list[float],
) -> tuple[te.StateSpaceModel, te.LETKF]:
    """The noise, inflation and radius with the least RMSE on the given series."""
    grid = torch.cartesian_prod(y.new_tensor(noises), y.new_tensor([1.02, 1.06, 1.12]))
    # One batch holds every setting on every series.
    noise, inflation = grid.repeat_interleave(len(y), dim=0).T
    model = model_of(tendency, noise[:, None, None]).to(y.device)
    data = times, truth.repeat(len(grid), 1, 1), y.repeat(len(grid), 1, 1)
    with warnings.catch_warnings(action="ignore", category=te.FilterWarning):  # poor settings fail
        errors = [rmse(model, te.LETKF(r, inflation=inflation), *data, TUNING_SEED) for r in radii]
    means = torch.stack(errors).unflatten(1, (len(grid), -1)).mean(-1).nan_to_num(torch.inf)
    radius, setting = divmod(int(means.argmin()), len(grid))
    best_noise, best_inflation = grid[setting].tolist()
    print(f"Tuned: noise {best_noise:g}, inflation {best_inflation:g}, radius {radii[radius]:g}")
    filter = te.LETKF(radii[radius], inflation=best_inflation)
    return model_of(tendency, best_noise).to(y.device), filter


@torch.no_grad()
def draw(corrected: Tendency, truth: Tensor, errors: dict[str, Tensor]) -> Figure:
    """The network's term against the missing one at unseen states, and each seed's RMSE."""
    x, t = truth[:, BURN_IN::20], truth.new_zeros(())
    missing, learnt = ((f(x, t) - wrong_lorenz(x, t)).flatten().cpu() for f in (lorenz, corrected))
    figure = Figure(figsize=(7.5, 3.4), dpi=150, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(missing, learnt, s=3, alpha=0.3)
    left.axline((0, 0), slope=1, color="black", lw=1)
    left.set(xlabel="Missing term of dx/dt", ylabel="Learnt term")
    for name, values in errors.items():
        right.scatter([name] * len(values), values.cpu(), alpha=0.5)
    right.set(xlabel="Model", xmargin=0.25, ylabel="Analysis RMSE of each seed", ylim=0)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Train, tune and test; return the three models' RMSE."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--series", type=int, default=16, help="for training, and again for tests")
    parser.add_argument("--cycles", type=int, default=150, help="the length of each series")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default=time.strftime("runs/correction_%Y-%m-%d_%H-%M-%S"))
    args = parser.parse_args(argv)
    if args.cycles <= BURN_IN:
        parser.error(f"give more --cycles than the burn-in of {BURN_IN}")

    torch.manual_seed(0)  # for the network's first weights and the loader's order
    times = INTERVAL * torch.arange(1, args.cycles + 1, dtype=torch.float64)
    simulate = partial(te.simulate, model_of(lorenz, 0.0).to(args.device), times)
    _, y = simulate(batch=args.series, seed=TRAINING_SEED)
    tuning = simulate(batch=(args.series + 1) // 2, seed=TUNING_SEED)
    test = simulate(batch=args.series, seed=0)

    errors, scores = {}, {}
    with SummaryWriter(args.out) as board:
        candidates = {
            "corrected": train(y, times, args.epochs, board),
            "wrong": tune(wrong_lorenz, times, *tuning, noises=[2.5, 5, 10], radii=[0.7, 1, 2]),
            "true": tune(lorenz, times, *tuning, noises=[0, 0.03, 0.15], radii=[4, 6, 8]),
        }
        for name, (model, filter) in candidates.items():
            errors[name] = rmse(model, filter, times, *test, seed=0)
            scores[name] = errors[name].mean().item()
            board.add_scalar(f"test_rmse/{name}", scores[name])
            print(f"{name:9} RMSE {scores[name]:.3f} ± {errors[name].std() / args.series**0.5:.3f}")
    closed = (scores["wrong"] - scores["corrected"]) / (scores["wrong"] - scores["true"])
    print(f"The correction closes {closed:.0%} of the gap.")
    figure = draw(candidates["corrected"][0].dynamics.fn, test[0], errors)
    figure.savefig(Path(args.out) / "learn_correction.png")
    print(f"Figure: {args.out}/learn_correction.png. Curves: tensorboard --logdir {args.out}")
    return scores


if __name__ == "__main__":
    main()
