"""Fields on a two-dimensional grid."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_engsf._reports.plots.style import WIDTH, literal


class Panel(NamedTuple):
    """One map of `values` `(rows, columns)`. All panels of one `kind` share their colours."""

    title: str
    values: NDArray[Any]
    kind: Literal["field", "error", "spread"] = "field"


def map_figure(panels: Sequence[Panel], title: str, aspect: float = 1.0) -> Figure:
    """Two maps in a row, with row 0 at the bottom. `aspect` is a cell's height over its width."""
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    height, width = panels[0].values.shape
    shape = float(np.clip(aspect * height / width, 0.25, 1.6))
    figure = Figure(figsize=(WIDTH * columns / 2, 0.3 + rows * (0.45 + 2.55 * shape)))
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        alike = np.concatenate([p.values.ravel() for p in panels if p.kind == panel.kind])
        colours = _colours(panel.kind, alike[np.isfinite(alike)])
        image = axes.imshow(panel.values, origin="lower", aspect="auto", **colours)
        axes.set(title=literal(panel.title), xticks=[], yticks=[], box_aspect=shape)
        axes.spines[:].set_visible(True)
        figure.colorbar(image, ax=axes, shrink=0.9).outline.set_visible(False)
    figure.suptitle(literal(title))
    return figure


def _colours(kind: str, values: NDArray[Any]) -> dict[str, Any]:
    """Diverging about 0 for what has both signs, and sequential for the rest."""
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    reach = max(-low, high) or 1.0
    if kind == "spread":
        return {"cmap": "cividis", "vmin": 0.0, "vmax": reach}
    if kind == "error" or min(-low, high) > 0.1 * reach:
        return {"cmap": "PuOr_r" if kind == "error" else "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}
