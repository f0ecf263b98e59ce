"""Errors that name the argument."""

import math
import numbers

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import is_concrete

_FEWEST_STEPS = 4


def as_sequences(
    y: ArrayLike, channels: int | None = None
) -> Float[Array, "*pieces steps channels"]:
    shape = np.shape(y)
    if len(shape) not in (2, 3) or shape[-2] < _FEWEST_STEPS or 0 in shape:
        raise ValueError(
            "y must have shape (steps, channels) or (pieces, steps, channels), with "
            f"{_FEWEST_STEPS} steps or more, got {shape}."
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
    if channels is None and is_concrete(y) and not np.ptp(np.asarray(y, float), axis=-2).all():
        raise ValueError("y has a flat channel, whose noise cannot be learnt. Leave it out.")
    array = jnp.asarray(y)
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


def as_bands(bands: ArrayLike, sfreq: float) -> Float[np.ndarray, "bands 2"]:
    """In cycles a step."""
    if not 0 < sfreq < math.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {sfreq}.")
    edges = np.asarray(bands, object)
    if edges.shape[1:] != (2,) or not len(edges):
        raise ValueError(f"bands must be pairs of Hz, such as [(8, 12), (19, 21)], got {bands!r}.")
    low, high = edges.astype(float).T
    if not np.all((low >= 0) & (low <= high) & (high <= sfreq / 2)):
        raise ValueError(
            f"Each band must go from low to high, within 0 and {sfreq / 2:g} Hz; got {bands!r}."
        )
    return np.stack([low, high], axis=1) / sfreq


def check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, got {value!r}.")
