"""Whether a run can be trusted, and what to tell its user."""

from torch_engsf._loop.health.alerts import (
    warn_of_blow_ups,
    warn_of_collapse,
    warn_of_errors,
    warn_of_failures,
)

__all__ = ["warn_of_blow_ups", "warn_of_collapse", "warn_of_errors", "warn_of_failures"]
