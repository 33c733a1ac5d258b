"""A config becomes a checked `Experiment`."""
