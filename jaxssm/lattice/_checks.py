"""Errors that name the argument. Shapes are always checked, and values unless they are traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm.lattice._model import UNLABELLED, Features
from jaxssm.numerics import is_concrete


def check_features(features: Features, leading: tuple[int, ...]) -> None:
    """`leading` lists how many axes may come before the sensors."""
    shape = np.shape(features.means)
    if len(shape) - 2 not in leading or 0 in shape:
        many = "(sequences, steps, sensors, features)" if 2 in leading else "use jax.vmap"
        raise ValueError(
            f"features.means must have shape (steps, sensors, features), got {shape}. "
            f"For many sequences, {many}."
        )
    shapes = {"variances": shape, "log_weight": shape[:-1], "observed": shape[:-1]}
    for name, expected in shapes.items():
        if (found := np.shape(getattr(features, name))) != expected:
            raise ValueError(f"features.{name} must have shape {expected}, got {found}.")
    if not is_concrete(features):
        return
    seen = np.asarray(features.observed)
    if seen.dtype != bool:
        raise TypeError(f"features.observed must be boolean, got {seen.dtype}.")
    means, variances = np.asarray(features.means)[seen], np.asarray(features.variances)[seen]
    weights = np.asarray(features.log_weight)[seen]
    if not np.isfinite(means + variances).all() or np.isnan(weights).any():
        raise ValueError("features hold NaN or infinity. Set features.observed to False there.")
    if (variances < 0).any():
        raise ValueError(f"features.variances must not be negative, got {variances.min():.3g}.")


def check_sizes(features: Features, expected: tuple[int, ...]) -> None:
    if (found := np.shape(features.means)[-2:]) != expected:
        raise ValueError(f"The model is for (sensors, features) = {expected}, but got {found}.")


def check_labels(labels: ArrayLike | None, features: Features, classes: int) -> Array:
    shape = np.shape(features.observed)[:-1]
    if labels is None:
        return jnp.full(shape, UNLABELLED)
    if np.shape(labels) != shape:
        raise ValueError(f"labels must have shape {shape}, one a step, got {np.shape(labels)}.")
    if not jnp.issubdtype(dtype := jnp.asarray(labels).dtype, jnp.signedinteger):
        raise TypeError(f"labels must be signed integers, −1 where unknown; got {dtype}.")
    if is_concrete(labels):
        values = np.asarray(labels)
        if (wrong := values[(values < UNLABELLED) | (values >= classes)]).size:
            raise ValueError(
                f"labels must be from 0 to {classes - 1}, or −1 where unknown; got {wrong[0]}."
            )
    return jnp.asarray(labels)
