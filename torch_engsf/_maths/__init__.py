"""Pure functions of tensors. Nothing here knows of models, filters or time."""
