"""What `optax.tree` lacks."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

T = TypeVar("T")


def cast(tree: T, dtype: DTypeLike) -> T:
    """Unlike `optax.tree.cast`, it takes Python numbers, and makes each leaf a JAX array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def is_concrete(tree: PyTree) -> bool:
    """Whether values can be inspected now, which they cannot under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
