"""How a state moves on: maps, which take whole steps, and differential equations."""

from torch_engsf._models.dynamics.base import Dynamics
from torch_engsf._models.dynamics.equations import ODE, SDE, Flow
from torch_engsf._models.dynamics.linear_ode import LinearODE
from torch_engsf._models.dynamics.maps import Linear, Map, RandomMap

__all__ = ["ODE", "SDE", "Dynamics", "Flow", "Linear", "LinearODE", "Map", "RandomMap"]
