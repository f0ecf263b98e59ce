"""Errors that name the argument."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import is_concrete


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
