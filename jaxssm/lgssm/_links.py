"""Two stretches of a chain joined into one, which eliminates the state between them.

In the precision matrix that is a difference of nearly equal blocks, and its error grows as the
square of the steps for which a state is remembered. Here every term is added, so it grows only as
their number. Float32 also keeps the data's precision as a root: where the noise is low, rounding
would otherwise pass for evidence about the directions that no channel sees.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import serial, symmetrize, triangularize

Square = Float[Array, "states states"]


class Root(NamedTuple):
    """Of a positive-definite matrix."""

    factor: Square
    white: Square  # the factor's inverse
    log_det: Float[Array, ""]

    @property
    def loss(self) -> Float[Array, ""]:
        """By how much the factorisation magnified rounding errors. Units do not matter."""
        return jnp.max(jnp.sum(self.factor**2, axis=1) * jnp.sum(self.white**2, axis=0))


class Link(NamedTuple):
    """Some steps, given their first state h.

    The state after them is N(transition·h, noise), and their data add `precision` to h.
    """

    transition: Square
    noise: Root
    precision: Square
    evidence: Square | None  # a factor of `precision`, in float32. It carries no derivative.


class Joined(NamedTuple):
    link: Link
    # What gives the state between from its two neighbours and its own right-hand side.
    factor: Float[Array, "states three_states"]
    log_det: Float[Array, ""]  # by which the later data shrank that state's covariance
    loss: Float[Array, ""]


@serial
def root_of(matrix: Float[Array, "n n"]) -> Root:
    factor = lax.linalg.cholesky(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    white = lax.linalg.triangular_solve(factor, identity, lower=True)
    return Root(factor, white, 2 * jnp.sum(jnp.log(jnp.diag(factor))))


def join(early: Link, late: Link) -> Joined:
    spread, identity = early.noise.factor, jnp.eye(len(late.precision), dtype=late.precision.dtype)
    gram, evidence = spread.T @ (late.precision @ spread), None
    if late.evidence is not None:
        rows = late.evidence.T
        seen, view = lax.stop_gradient((rows @ spread, rows @ early.transition))
        gram = seen.T @ seen + (gram - lax.stop_gradient(gram))
        view = root_of(identity + seen @ seen.T).white @ view
        evidence = triangularize(jnp.hstack([early.evidence, view.T]))  # type: ignore[list-item]
    shrink = root_of(identity + gram)

    # The state between is N(moved·h, spread·spreadᵀ), until the one after it is given too.
    spread = spread @ shrink.white.T
    moved = spread @ (shrink.white @ (early.noise.white @ early.transition))
    added = symmetrize(early.transition.T @ (late.precision @ moved))
    pushed = late.transition @ spread
    both = jnp.hstack([pushed, late.noise.factor])
    noise = root_of(both @ both.T)
    gain = spread @ (noise.white @ pushed).T @ noise.white
    link = Link(late.transition @ moved, noise, early.precision + added, evidence)
    left = jnp.pad(spread, ((0, 0), (0, len(spread)))) - gain @ both
    factor = jnp.hstack([moved - gain @ link.transition, gain, left @ left.T])
    return Joined(link, factor, shrink.log_det, jnp.maximum(shrink.loss, noise.loss))


def blocks(link: Link) -> Float[Array, "two_states two_states"]:
    """What the link adds to the precision of its two ends."""
    rows = jnp.hstack([-link.noise.white @ link.transition, link.noise.white])
    return rows.T @ rows + jnp.pad(link.precision, (0, len(rows)))
