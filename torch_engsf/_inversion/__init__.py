"""Static inverse problems, by multiple data assimilation."""
