"""Gaussian random fields, as priors."""
