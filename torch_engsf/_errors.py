"""The one error and the one family of warnings that the library raises on purpose."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class FilterWarning(UserWarning):
    """A run blew up, collapsed or lost its weights. The message says what to try."""


class BlowUpWarning(FilterWarning):
    """Some runs reached non-finite values."""


class CollapseWarning(FilterWarning):
    """Some ensembles have no spread left, or their weights sit on one member."""
