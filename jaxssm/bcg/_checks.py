"""Errors that name the argument. Shapes are always checked, and values unless they are traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.numerics import is_concrete


def check_signal(
    y: ArrayLike, mask: ArrayLike | None = None, least: int = 1, remedy: str = "Pass mask="
) -> tuple[Float[Array, " steps"], Bool[Array, " steps"]]:
    """The signal as floats, with zeros where it is masked, and its mask."""
    if np.ndim(y) != 1 or np.size(y) < least:
        raise ValueError(
            f"y must have shape (steps,) with at least {least} steps, got {np.shape(y)}. "
            "For many signals, use jax.vmap."
        )
    seen = jnp.ones(np.shape(y), bool) if mask is None else jnp.asarray(mask)
    if seen.shape != np.shape(y) or seen.dtype != bool:
        raise ValueError(f"mask must be boolean of {np.shape(y)}, got {seen.dtype} {seen.shape}.")
    values = jnp.where(seen, jnp.asarray(y, jnp.result_type(y, float)), 0)
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError(f"y holds NaN or infinity. {remedy} for the missing samples.")
    return values, seen


def check_times(times: ArrayLike, duration: ArrayLike = np.inf) -> Float[Array, " capacity"]:
    if np.ndim(times) != 1 or np.size(times) < 2:
        raise ValueError(f"Beat times need shape (capacity,), 2 or more; got {np.shape(times)}.")
    if is_concrete((times, duration)):
        values = np.asarray(times)
        real = values[: np.sum(values != np.inf)]
        if not (real.size and np.isfinite(real).all() and np.all(np.diff(real) > 0)):
            raise ValueError("Beat times must be one or more ascending seconds, then only +inf.")
        if np.isfinite(duration) and (real[0] < 0 or real[-1] > duration):
            raise ValueError(
                f"Beat times must lie from 0 to {duration} s, got {real[0]:g} to {real[-1]:g}."
            )
    return jnp.asarray(times, jnp.result_type(times, float))
