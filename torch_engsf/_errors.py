"""The one error and the one family of warnings that the library raises on purpose."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class FilterWarning(UserWarning):
    """A result may not be trusted. The message says what to try."""


class BlowUpWarning(FilterWarning):
    """Some runs reached non-finite values."""


class CollapseWarning(FilterWarning):
    """Some ensembles have no spread left, or their weights sit on one member."""


class MissWarning(FilterWarning):
    """In some cycle the weights sat on one member, and even that was far from the observation."""


class FailedMembersWarning(FilterWarning):
    """Some members reached non-finite values, and were redrawn from the others."""


class PrecisionWarning(FilterWarning):
    """The dtype has too few digits for the problem."""


class UninformedWarning(FilterWarning):
    """The filter cannot use what some observations say."""
