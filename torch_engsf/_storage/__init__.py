"""The format of a run's folder, which nothing else knows."""
