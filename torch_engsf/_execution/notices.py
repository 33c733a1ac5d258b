"""Warnings, caught so that each kind is shown once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torch_engsf._errors import FilterWarning


@contextmanager
def catching(notices: dict[str, str]) -> Iterator[None]:
    """Enter the first warning of each kind into `notices`, in place of showing it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        yield
    for warning in caught:
        is_named = FilterWarning in warning.category.__mro__[1:]
        kind = warning.category.__name__ if is_named else f"{warning.filename}:{warning.lineno}"
        notices.setdefault(kind, str(warning.message))
