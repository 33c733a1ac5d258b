"""The Gaussian sum filter that uses the model inside its update."""

from torch_engsf._filters.iterated_engsf.filter import IteratedEnGSF

__all__ = ["IteratedEnGSF"]
