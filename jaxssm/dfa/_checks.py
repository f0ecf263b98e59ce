"""Errors that name the argument."""

import math

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import as_sequences, is_concrete

_FEWEST_STEPS = 4


def as_data(y: ArrayLike, channels: int | None = None) -> Float[Array, "*pieces steps channels"]:
    array = as_sequences(y, channels, _FEWEST_STEPS)
    if channels is None and is_concrete(y) and not np.ptp(np.asarray(y, float), axis=-2).all():
        raise ValueError("y has a flat channel, whose noise cannot be learnt. Leave it out.")
    return array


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
