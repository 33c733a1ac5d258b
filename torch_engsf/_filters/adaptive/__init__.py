"""The rules by which a run finds its own settings."""
