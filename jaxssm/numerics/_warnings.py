"""The one class of warning, and the one way to give it."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JaxssmWarning(UserWarning):
    """A result stands, but something about it needs attention."""


def warn(message: str, category: type[Warning] = JaxssmWarning) -> None:
    """Warn at the line where the user's code called jaxssm."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
