"""Derivatives of a fit's result, from the condition that holds where it ends.

If r(θ, λ) = 0 at the optimum θ, then dθ = -(∂r/∂θ)⁻¹·(∂r/∂λ)·dλ. Nothing of the iterations is
stored, so memory does not grow with them.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxssm.numerics._linalg import full_precision
from jaxssm.numerics._status import Fit, Params

T = TypeVar("T")

# It returns the objective and r. It is a pytree, whose leaves are the λ.
Condition = Callable[[Params], tuple[Array, Params]]

_DIRECTIONS = 400


def detached(tree: T) -> T:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def at_optimum(found: Fit[Params], condition: Condition[Params]) -> Fit[Params]:
    """`found`, whose parameters and objective now follow the condition's leaves under `grad`."""
    found = detached(found)
    params, objective = _follow(condition, (found.params, found.objective))
    return Fit(params, objective, found.trace, found.iterations, found.status)


@eqx.filter_custom_jvp
def _follow(condition: Condition, end: tuple) -> tuple:
    return end


@_follow.def_jvp
@full_precision
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple:
    condition, (params, _) = primals
    position, unravel = ravel_pytree(params)

    def residual(condition: Condition, position: Array) -> tuple[Array, Array]:
        objective, off = condition(unravel(position))
        return objective, ravel_pytree(off)[0]

    moving, fixed = eqx.partition(condition, eqx.is_inexact_array)
    changes = eqx.filter(tangents[0], eqx.is_inexact_array)
    given = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, moving, changes)
    _, slope = jax.linearize(lambda c, at: residual(eqx.combine(c, fixed), at), moving, position)
    gain, push = slope(given, jnp.zeros_like(position))
    still = optax.tree.zeros_like(moving)
    move = lax.custom_linear_solve(lambda x: slope(still, x)[1], -push, _gmres, _gmres)
    return _follow(*primals), (unravel(move), gain)


def _gmres(product: Callable[[Array], Array], rhs: Array) -> Array:
    """The x of least residual in a growing Krylov space, which may be singular for `product`.

    JAX's own GMRES holds three copies of `product`, and that triples the wait for the compiler.
    Lineax's is as accurate, but makes a gradient slower, and puts a host callback in it.
    """
    most, limits = min(len(rhs), _DIRECTIONS), jnp.finfo(rhs.dtype)
    enough = limits.eps**0.4 * jnp.linalg.norm(rhs)

    # The images of the directions are kept orthonormal, so each step is one projection.
    def extend(state: tuple) -> tuple:
        n, x, rest, direction, directions, images = state
        image = product(direction)
        size = jnp.linalg.norm(image)
        for _ in range(2):
            overlap = images @ image
            direction, image = direction - overlap @ directions, image - overlap @ images
        norm = jnp.linalg.norm(image)
        new = norm > limits.eps**0.75 * size
        direction, image = (jnp.where(new, part / norm, 0) for part in (direction, image))
        step = image @ rest
        grown = directions.at[n].set(direction), images.at[n].set(image)
        return jnp.where(new, n + 1, most), x + step * direction, rest - step * image, image, *grown

    empty = jnp.zeros((most, len(rhs)), rhs.dtype)
    start = 0, jnp.zeros_like(rhs), rhs, rhs, empty, empty
    end = lax.while_loop(lambda s: (s[0] < most) & (jnp.linalg.norm(s[2]) > enough), extend, start)
    return end[1] + 0 * rhs  # A NaN must show in the result.
