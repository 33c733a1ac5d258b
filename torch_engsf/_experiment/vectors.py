"""The names under which older configs know `torch_engsf.vectors`."""

from torch_engsf.vectors import every, filled

__all__ = ["every", "filled"]
