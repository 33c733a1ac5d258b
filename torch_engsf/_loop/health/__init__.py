"""Whether a run can be trusted, and what to tell its user."""

from torch_engsf._loop.health.alerts import (
    warn_of_blow_ups,
    warn_of_collapse,
    warn_of_failures,
)
from torch_engsf._loop.health.bounds import warn_of_bounds
from torch_engsf._loop.health.gross_errors import GROSS_MISS
from torch_engsf._loop.health.setup import warn_of_new_rules, warn_of_setup

__all__ = [
    "GROSS_MISS",
    "warn_of_blow_ups",
    "warn_of_bounds",
    "warn_of_collapse",
    "warn_of_failures",
    "warn_of_new_rules",
    "warn_of_setup",
]
