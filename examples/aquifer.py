"""Map an aquifer's conductivity from the heads that wells show during pumping tests.

Four wells are pumped in turn, and the steady drawdown is read at all the others. The flow solver
stands for an outside simulator: it is SciPy code that takes one field at a time.
"""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.linalg import solveh_banded

import torch_engsf as te

SIDE, SPACING = 32, 25.0  # cells along each edge, and a cell's side in m
THICKNESS, RATE, HEAD_SD = 10.0, 500.0, 0.01  # m, m³/day, m
WELLS = np.ravel_multi_index(np.mgrid[3:SIDE:5, 3:SIDE:5].reshape(2, -1), (SIDE, SIDE))
PUMPED, WATCHED = WELLS[[7, 10, 25, 28]], np.delete(WELLS, [7, 10, 25, 28])


def drawdowns(log_conductivity: np.ndarray) -> np.ndarray:
    """Darcy flow by finite volumes, between rivers to west and east: `(cells,)` -> `(data,)`."""
    transmissivity = THICKNESS * np.exp(log_conductivity.astype(float)).reshape(SIDE, SIDE)
    west, south = np.zeros((2, SIDE, SIDE))  # each cell's conductance to those neighbours
    west[:, 1:] = 2 / (1 / transmissivity[:, 1:] + 1 / transmissivity[:, :-1])
    south[1:] = 2 / (1 / transmissivity[1:] + 1 / transmissivity[:-1])
    diagonal = west + south + np.roll(west, -1, 1) + np.roll(south, -1, 0)
    diagonal[:, [0, -1]] += 2 * transmissivity[:, [0, -1]]
    bands, pumping = np.zeros((SIDE + 1, SIDE**2)), np.zeros((SIDE**2, len(PUMPED)))
    bands[[0, -2, -1]] = -south.ravel(), -west.ravel(), diagonal.ravel()
    pumping[PUMPED, range(len(PUMPED))] = RATE
    return solveh_banded(bands, pumping)[WATCHED].T.ravel()


def simulator(fields: np.ndarray, t: float) -> np.ndarray:
    """`drawdowns` for every member of `(batch, N, cells)`."""
    return np.apply_along_axis(drawdowns, -1, fields)


def draw(truth: np.ndarray, mean: np.ndarray, std: np.ndarray, misfit: np.ndarray) -> Figure:
    """Maps of three fields `(cells,)`, and the misfit `(passes,)`."""
    figure = Figure(figsize=(7.0, 5.6), dpi=150, layout="constrained")
    *panels, curve = figure.subplots(2, 2).flat
    scale = {"cmap": "viridis", "vmin": truth.min(), "vmax": truth.max()}
    maps = [
        ("(a) True ln K, with K in m/day", truth, scale),
        ("(b) Estimate from the wells", mean, scale),
        ("(c) Standard deviation of the estimate", std, {"cmap": "Oranges", "vmin": 0}),
    ]
    for axes, (title, field, colours) in zip(panels, maps, strict=True):
        extent = (0, SIDE * SPACING) * 2
        image = axes.imshow(field.reshape(SIDE, SIDE), origin="lower", extent=extent, **colours)
        figure.colorbar(image, shrink=0.85)
        for name, cells, marker, size in ("Watched", WATCHED, "o", 12), ("Pumped", PUMPED, "^", 40):
            y, x = SPACING * (np.array(np.divmod(cells, SIDE)) + 0.5)
            axes.scatter(x, y, size, "white", marker=marker, edgecolors="k", lw=0.6, label=name)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_title(title, size=10, loc="left")
    curve.semilogy(range(1, len(misfit) + 1), misfit, "o-")
    curve.axhline(1, color="grey", ls=":")
    curve.set(xlabel="Pass", ylabel="Mean square residual / noise")
    curve.set_title("(d) Misfit before each pass", size=10, loc="left")
    curve.legend(*panels[0].get_legend_handles_labels(), title="Wells", frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Make up an aquifer, invert its heads and draw it; return the errors of ln K."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=400)
    parser.add_argument("--passes", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default=time.strftime("runs/aquifer_%Y-%m-%d_%H-%M-%S"))
    args = parser.parse_args(argv)

    grid = te.Positions.grid((SIDE, SIDE), spacing=SPACING)
    prior = te.GaussianField(3.0, grid, variance=1.0, length=200.0, kernel="matern32")
    heads = te.Observation(te.NumPyFunction(simulator), noise=HEAD_SD**2)
    world = te.StateSpaceModel(te.Linear(1.0), heads, prior).to(args.device)
    truth, y = (values[0, 0] for values in te.simulate(world, [0.0], seed=args.seed))

    result = te.invert(prior, heads, y, members=args.members, passes=args.passes, seed=args.seed)

    mean, std, misfit = result.mean[0], result.std[0], result.misfit[0]
    sizes = {"prior error": truth - 3.0, "error": truth - mean, "spread": std}
    scores = {name: values.square().mean().sqrt().item() for name, values in sizes.items()}
    scores["within 2 sd"] = torch.mean(((truth - mean).abs() < 2 * std).float()).item()
    print(", ".join(f"{name} {value:.2f}" for name, value in scores.items()))
    Path(args.out).mkdir(parents=True, exist_ok=True)
    figure = draw(*(values.numpy(force=True) for values in (truth, mean, std, misfit)))
    figure.savefig(Path(args.out) / "aquifer.png")
    print(f"Maps: {args.out}/aquifer.png")
    return scores


if __name__ == "__main__":
    main()
