"""The one class of warning, and the checks that models share. Each error names the argument."""

import inspect
import numbers
import os
import warnings
from typing import Any, get_args

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics._trees import is_concrete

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


def as_sequences(
    y: ArrayLike, channels: int | None = None, fewest: int = 2
) -> Float[Array, "*pieces steps channels"]:
    shape = np.shape(y)
    if len(shape) not in (2, 3) or shape[-2] < fewest or 0 in shape:
        raise ValueError(
            "y must have shape (steps, channels) or (pieces, steps, channels), with "
            f"{fewest} steps or more, got {shape}."
        )
    if channels not in (None, shape[-1]):
        raise ValueError(f"y has {shape[-1]} channels, but the model has {channels}.")
    if channels is None and len(shape) == 2 and shape[1] > shape[0]:
        raise ValueError(
            f"y has {shape[1]} channels of {shape[0]} steps. Time comes first: pass y.T."
        )
    if is_concrete(y) and not np.isfinite(np.asarray(y)).all():
        raise ValueError(
            "y holds NaN or infinity. Pass the clean stretches, as pieces of one length."
        )
    array = jnp.asarray(y)
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


def check_shape(name: str, value: ArrayLike, remedy: str = "", /, **axes: int | None) -> None:
    """`axes` gives each axis its name and its size, or None for any size."""
    found = jax.ShapeDtypeStruct(np.shape(value), float)  # chex reads a list as many arrays.
    try:
        chex.assert_shape(found, tuple(axes.values()))
    except AssertionError:
        named, sized = tuple(axes), tuple(a if n is None else n for a, n in axes.items())
        wanted = f"{sized}" if None in axes.values() else f"{named} = {sized}"
        message = f"{name} must have shape {wanted}, got {found.shape}. {remedy}"
        raise ValueError(message.replace("'", "").strip()) from None


def check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, got {value!r}.")


def as_counts(least: int, /, **counts: int) -> list[int]:
    """Checked, and as Python's integers: NumPy's would be traced."""
    for name, value in counts.items():
        check_count(name, value, least)
    return [int(value) for value in counts.values()]


def check_choice(name: str, value: object, tuple_or_literal: Any) -> None:
    if value not in (allowed := get_args(tuple_or_literal) or tuple_or_literal):
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}.")
