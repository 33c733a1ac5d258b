"""A result's history with named axes."""

from collections.abc import Mapping

from torch import Tensor

from torch_engsf._filters.state import State
from torch_engsf._maths.scores import QUANTILE_LEVELS

try:
    import xarray
except ImportError as error:
    raise ImportError("This needs xarray: install torch_engsf with its `files` extra.") from error


def to_dataset(
    times: Tensor, state: State, history: Mapping[str, Tensor], axes: Mapping[str, tuple[str, ...]]
) -> xarray.Dataset:
    """`history` over `seed` and `time`; `axes` names the other axes where they are not obvious."""
    series = {**history, "failed_at": state.failed_at}
    axes = {**axes, "rank_histogram": ("rank",)}
    variables = {
        name: (
            ("seed", *axes.get(name, ("time", "variable")[: values.ndim - 1])),
            values.numpy(force=True),
        )
        for name, values in series.items()
    }
    coordinates = {"seed": state.seeds.tolist(), "time": times.tolist()}
    if "quantiles" in history:
        coordinates["level"] = list(QUANTILE_LEVELS)
    return xarray.Dataset(variables, coordinates)
