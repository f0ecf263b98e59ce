"""The linear Gaussian model that stands in for the true one near a state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Float

from jaxssm.nonlinear._model import Data, Model, emitted, score
from jaxssm.numerics import dot, eigh, full_precision, half_solve, inline_whitener, symmetrize

Square = Float[Array, "states states"]


class Evidence(NamedTuple):
    """log p(y[t] | h + δ) ≈ value + slope·δ − ½·δᵀ·precision·δ, with a definite precision."""

    value: Float[Array, " *steps"]
    slope: Float[Array, "*steps states"]
    precision: Float[Array, "*steps states states"]


def evidence(model: Model, state: Array, step: Data) -> Evidence:
    """The curvature is the density's, seen through the emission's slope: Gauss–Newton's."""
    parameters, tangent = jax.linearize(lambda state: emitted(model, state, step), state)

    def near(change: Array) -> Array:
        return score(model, jax.tree.map(jnp.add, parameters, tangent(change)), step)

    zero = jnp.zeros_like(state)
    value, slope = jax.value_and_grad(near)(zero)
    scale = jnp.sqrt(jnp.diag(model.transition_cov))
    units = lax.stop_gradient(jnp.outer(scale, scale))
    precision = _definite(-symmetrize(jax.hessian(near)(zero)) * units) / units
    return Evidence(value.astype(state.dtype), slope, precision)


def _definite(matrix: Square) -> Square:
    """Where a density curves upwards, as Student's does at an outlier, it counts as flat."""

    def ridged(matrix: Square) -> Square:
        eps, size = jnp.finfo(matrix.dtype).eps, jnp.abs(jnp.diag(lax.stop_gradient(matrix)))
        return matrix + jnp.diag(16 * len(matrix) * eps * (size + eps * (size.max() + 1)))

    concave = jnp.isfinite(inline_whitener(lax.stop_gradient(ridged(matrix)))[1])
    return ridged(lax.cond(unvmap_all(concave), lambda same: same, _positive_part, matrix))


@jax.custom_jvp
def _positive_part(matrix: Square) -> Square:
    values, vectors = eigh(matrix)
    return symmetrize(dot(vectors * jnp.maximum(values, 0)[None], vectors.T))


@_positive_part.defjvp
@full_precision
def _positive_part_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    # Equal eigenvalues leave the vectors without a derivative, but not this function of them.
    values, vectors = eigh(*primals)
    kept, up = jnp.maximum(values, 0), values > 0
    crossed = up[:, None] != up[None]
    share = (kept[:, None] - kept[None]) / jnp.where(crossed, values[:, None] - values[None], 1)
    share = jnp.where(crossed, share, up[:, None].astype(share.dtype))
    change = vectors @ (share * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _positive_part(*primals), change


def as_observation(slope: Array, precision: Square) -> tuple[Square, Float[Array, " states"]]:
    """The emission and the observation, in unit noise, that tell the same of δ."""
    factor, y = half_solve(precision, slope[:, None])
    return factor.T, y[:, 0]
