"""Errors that name the argument."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.numerics import as_sequences, is_concrete

Length = Int[ArrayLike, ""] | None


def as_pieces(y: ArrayLike, channels: int | None = None) -> Float[Array, "pieces steps channels"]:
    return as_sequences(y, channels).reshape(-1, *np.shape(y)[-2:])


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
