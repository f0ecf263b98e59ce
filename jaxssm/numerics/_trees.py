"""Small operations on pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")


def tree_where(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected now, which they cannot under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
