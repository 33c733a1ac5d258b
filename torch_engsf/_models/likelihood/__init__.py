"""Observations with any distribution."""

from torch_engsf._models.likelihood.likelihood import Likelihood

__all__ = ["Likelihood"]
