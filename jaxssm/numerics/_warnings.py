"""The one class of warning, and the one way to give it."""

import inspect
import os
import warnings

import equinox as eqx

# Equinox puts a frame of its own around each method of a module.
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(eqx.__file__) + os.sep


class JaxssmWarning(UserWarning):
    """A result stands, but something about it needs attention. All of jaxssm's warnings are these.

    That of a classifier which has not converged is also scikit-learn's `ConvergenceWarning`, and
    that of chains which have not mixed is also a `RuntimeWarning`.

    Args:
        message: what happened, and what to try.

    Examples:
        >>> import warnings
        >>> import jaxssm
        >>> warnings.filterwarnings("error", category=jaxssm.JaxssmWarning)
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)


def warn(message: str, category: type[JaxssmWarning] = JaxssmWarning) -> None:
    """Warn at the line where the user's code called jaxssm."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
