"""Learn Lorenz-95's forcing from noisy observations of every other variable.

The truth has a forcing of 8, and the model starts at 5. The model noise is learnt too: it keeps the
filter on track while the forcing is wrong, and fades as the forcing comes right.
"""

import argparse
import time
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torch_engsf as te

DIM, INTERVAL, WINDOW = 40, 0.1, 5  # variables, time between observations, cycles per update


def model_of(dynamics: te.Lorenz95) -> te.StateSpaceModel:
    """Half of the ring is observed, and the prior is about as wide as the climate."""
    return te.StateSpaceModel(
        dynamics,
        te.Observation(range(0, DIM, 2), noise=0.5),
        te.Gaussian(torch.full((DIM,), 2.3), cov=13.0),
    )


def train(y: Tensor, times: Tensor, seed: int, board: SummaryWriter) -> float:
    """The forcing after one pass over `y` `(batch, T, n)`, with an update after each window."""
    forcing, noise = nn.Parameter(torch.tensor(5.0)), te.LearnableCovariance(2.0)
    model = model_of(te.Lorenz95(DIM, forcing, noise=noise)).to(y.device)
    filter = te.LocalEnGSF(radius=5.0)
    windows = list(zip(y.split(WINDOW, dim=1), times.split(WINDOW), strict=True))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(windows))

    state = te.initial_state(model, filter, members=30, batch=len(y), seed=seed)
    for step, window in enumerate(windows):
        result = te.assimilate(model, filter, *window, state=state)
        state = result.state.detach()  # the next window's gradient stops here
        loss = -result.log_likelihood.mean() / WINDOW
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        board.add_scalar("loss", loss.item(), step)
        board.add_scalar("forcing", forcing.item(), step)
        board.add_scalar("model_noise", noise().item(), step)
    return forcing.item()


def main(argv: Sequence[str] | None = None) -> float:
    """Simulate, train, and return the learnt forcing."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=600, help="the length of each series")
    parser.add_argument("--series", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0, help="of the first series")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default=time.strftime("runs/forcing_%Y-%m-%d_%H-%M-%S"))
    args = parser.parse_args(argv)

    times = INTERVAL * torch.arange(1, args.cycles + 1, dtype=torch.float64)
    nature = model_of(te.Lorenz95(DIM, forcing=8.0)).to(args.device)
    _, y = te.simulate(nature, times, batch=args.series, seed=args.seed)
    with SummaryWriter(args.out) as board:
        forcing = train(y, times, args.seed, board)
    print(f"Learnt forcing {forcing:.3f}; the true one is 8.")
    print(f"Curves: tensorboard --logdir {args.out}")
    return forcing


if __name__ == "__main__":
    main()
