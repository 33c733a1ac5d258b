"""Which device a run computes on."""

import os
from typing import TypeVar

import torch
from torch import nn

from torch_engsf._errors import InputError

Module = TypeVar("Module", bound=nn.Module)


def on_device(device: torch.device, module: Module) -> Module:
    """`module` there, ready to be evaluated."""
    if device.type == "mps":  # it has no float64, which a schedule's times keep until they move
        return module.to(device, torch.float32).eval()
    return module.to(device).eval()


def choose_device(name: str) -> torch.device:
    """The device for the config's `device`. Under torchrun, `cuda` is the rank's own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device is {name!r}; give auto, cpu, cuda or cuda:INDEX.") from None
    if device.type == "cuda":
        index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
        if not torch.cuda.is_available():
            raise InputError(
                f"device={name}, but PyTorch finds no CUDA GPU. Give device=cpu, or install a "
                "CUDA build of PyTorch on a machine with a GPU."
            )
        if index >= torch.cuda.device_count():
            raise InputError(
                f"There is no GPU {index}: PyTorch finds {torch.cuda.device_count()}. Give a "
                "lower index, or start at most one rank for each GPU."
            )
        return torch.device("cuda", index)
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"PyTorch cannot compute on device={name} here; give cpu.") from None
    return device
