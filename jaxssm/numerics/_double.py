"""Float64 inside a float32 computation, whether or not `jax_enable_x64` is on."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxssm.numerics._sealed import Seal, sealed

T = TypeVar("T")


class _Double(Seal):
    def scope(self) -> contextlib.AbstractContextManager:
        return jax.enable_x64(True)


def in_float64(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` and its derivatives, found in float64 and rounded to float32.

    The function closes over no traced value. Its reverse pass stores nothing, and runs it again.
    """
    arrays, others = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def widen(x: Array) -> Array:
        return x.astype(jnp.float64) if eqx.is_inexact_array(x) else x

    def narrow(x: Array) -> Array:
        return x.astype({"float64": jnp.float32, "int64": jnp.int32}.get(x.dtype.name, x.dtype))

    def flat(*leaves: Array) -> T:
        given = eqx.combine(jax.tree.unflatten(structure, map(widen, leaves)), others)
        return jax.tree.map(narrow, function(*given))

    return sealed(_Double(), flat, *map(jnp.asarray, leaves))
