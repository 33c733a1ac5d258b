"""Whole series: segments of cycles, runs of different lengths, and the backward pass."""
