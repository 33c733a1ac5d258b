"""Chunks and ranks advance an experiment. Nothing here writes a file."""
