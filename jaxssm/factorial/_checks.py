"""Errors that name the argument."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.numerics import is_concrete

Length = Int[ArrayLike, ""] | None


def as_pieces(y: ArrayLike, channels: int | None = None) -> Float[Array, "pieces steps channels"]:
    shape = np.shape(y)
    if len(shape) not in (2, 3) or shape[-2] < 2 or 0 in shape:
        raise ValueError(
            "y must have shape (steps, channels) or (pieces, steps, channels), with two steps or "
            f"more, got {shape}."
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
    array = array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)
    return array.reshape(-1, *shape[-2:])


def as_hyperparameter(name: str, value: ArrayLike, count: int, like: Array) -> Array:
    if np.shape(value) not in ((), (count,)):
        each = "frequency that the sources list" if name == "frequencies" else "source"
        raise ValueError(
            f"{name} must be one number, or one for each {each} ({count}); "
            f"got shape {np.shape(value)}."
        )
    if is_concrete(value) and not np.all(np.isfinite(value) & (np.asarray(value) >= 0)):
        raise ValueError(f"{name} must be finite, and zero or more; got {value}.")
    return jnp.broadcast_to(jnp.asarray(value, like.dtype), count)


def as_length(length: Length, pieces: Array) -> Int[Array, ""] | None:
    if length is None:
        return None
    whole = np.shape(length) == () and jnp.issubdtype(jnp.result_type(length), jnp.integer)
    if not whole or (is_concrete(length) and not 2 <= int(length) <= pieces.shape[1]):  # type: ignore[arg-type]
        raise ValueError(
            f"length must be one whole number from 2 to y's {pieces.shape[1]} steps, got {length}."
        )
    return jnp.asarray(length, jnp.int32)
