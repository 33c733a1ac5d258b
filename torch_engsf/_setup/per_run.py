"""Settings that are given for each run, such as `model.dynamics.noise=[500,1469,5000]`."""

from typing import Any

import torch
from torch import nn

from torch_engsf._errors import InputError
from torch_engsf._models.values import Value

_LONGEST = 9  # numbers of one run's value; a longer one is not spelt out


def spread_over_runs(value: Any, key: str, size: int, batch: int | str) -> None:
    """Read a flat list as one number for each run, if it cannot be one for each of `size`."""
    if not isinstance(value, Value) or value.function is not None or value.tensor.ndim != 1:
        return
    count = len(value.tensor)
    if count in (1, size):
        return
    if size > 1 and batch != count:  # more likely a miscount than a list of runs
        raise InputError(
            f"{key} has {count} values, but there are {size} components. Give one for each "
            f"component, or add batch={count} to give each run one of the values."
        )
    value.tensor = value.tensor.reshape(count, 1, 1)


def settings_per_run(**modules: nn.Module) -> dict[str, list[Any]]:
    """Each such setting's values, by its dotted place in one of `modules`."""
    return {
        key: _spelt_out(part.tensor.detach().cpu())
        for owner, module in modules.items()
        for key, part in module.named_modules(prefix=owner)
        if isinstance(part, Value) and part.runs is not None
    }


def _spelt_out(values: torch.Tensor) -> list[Any]:
    rows = values.flatten(1) if values.ndim > 1 else values.unsqueeze(1)
    if rows.shape[1] > _LONGEST:
        return [f"#{kind}" for kind in rows.unique(dim=0, return_inverse=True)[1].tolist()]
    numbers = [[float(str(number)) for number in row] for row in rows.numpy()]  # as they were typed
    return [row[0] if len(row) == 1 else row for row in numbers]
