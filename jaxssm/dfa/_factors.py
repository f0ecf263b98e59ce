"""The posterior over the factors: one Gaussian Markov chain, with the same links at every step."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxssm import lgssm
from jaxssm.dfa._network import rounding
from jaxssm.numerics import floor_eigenvalues, symmetrize, whitener

INITIAL_VARIANCE = 10.0


class Factors(NamedTuple):
    """The means of q(s), and those of its covariances that the bound needs. Pieces share them."""

    means: Float[Array, "*pieces steps factors"]
    total: Float[Array, "factors factors"]  # summed over steps
    pairs: Float[Array, "two_factors two_factors"]  # of (s[t-1], s[t]), summed likewise
    first: Float[Array, "factors factors"]
    last: Float[Array, "factors factors"]
    entropy: Float[Array, ""]  # of one piece

    @classmethod
    def around(cls, means: Array, variances: Array, length: Int[Array, ""] | int) -> Self:
        """Independent errors about `means`."""
        cov, steps = jnp.diag(variances), jnp.asarray(length, means.dtype)
        pairs = jnp.diag(jnp.tile(variances, 2))
        entropy = steps * jnp.sum(jnp.log(2 * math.pi * math.e * variances)) / 2
        return cls(means, steps * cov, (steps - 1) * pairs, cov, cov, entropy)

    @property
    def pieces(self) -> Float[Array, "pieces steps factors"]:
        return self.means.reshape(-1, *self.means.shape[-2:])


def natural_step(
    factors: Factors, slope: Factors, rate: Float[Array, ""], length: Int[Array, ""] | int
) -> Factors:
    """Follow the natural gradient, given the `slope` of the expected log joint.

    The slope by the covariances is -½ of the best precision J, and the means move by J⁻¹ times
    their own. One pass of the smoother gives both. For a linear model, rate 1 lands on the optimum.
    """
    count, _, size = factors.pieces.shape
    local, link = (-2 * symmetrize(part) / count for part in (slope.total, slope.pairs))
    chain, white = _chain(local, link)
    pseudo = slope.pieces @ white.T

    def smooth(y: Array) -> lgssm.Statistics:
        return lgssm.expected_statistics(chain, y, method="cyclic", length=length)

    found = jax.vmap(smooth)(pseudo)
    one = jax.tree.map(lambda leaf: leaf[0], found)
    move, steps = one.means, jnp.asarray(length, pseudo.dtype)
    total = one.second_moment - move.T @ move
    cross = one.cross_moment - move[:-1].T @ move[1:]
    first = one.initial_moment - jnp.outer(move[0], move[0])
    last = one.final_moment - jnp.outer(move[length - 1], move[length - 1])
    # The chain's normaliser holds -½·log|J|, and the rest of it is known.
    rest = (
        size * math.log(INITIAL_VARIANCE)
        + (steps - 1) * jnp.sum(jnp.log(jnp.diag(chain.transition_cov)))
        + jnp.sum(pseudo[0] ** 2 - slope.pieces[0] * move)
    )
    return Factors(
        factors.means + rate * found.means.reshape(factors.means.shape),
        total,
        jnp.block([[total - last, cross], [cross.T, total - first]]),
        first,
        last,
        one.log_likelihood + rest / 2 + steps * size * (math.log(2 * math.pi) + 0.5),
    )


def _chain(local: Array, link: Array) -> tuple[lgssm.LGSSM, Array]:
    """A model with this posterior precision, and what turns a pull on its states into data.

    A network can make the curvature negative, so its eigenvalues get a floor.
    """
    size = len(local)
    identity, stiffness = jnp.eye(size, dtype=local.dtype), jnp.diag(link)[size:]
    transition = -link[size:, :size] / stiffness[:, None]
    fluctuation = link[:size, :size] + link[:size, size:] @ transition
    floor = rounding(local.dtype) * (stiffness + jnp.abs(jnp.diag(local)))
    local, fluctuation = jax.vmap(floor_eigenvalues, (0, None))(
        jnp.stack([local, fluctuation]), floor
    )
    white, _ = whitener(local)
    chain = lgssm.LGSSM(
        initial_mean=jnp.zeros_like(stiffness),
        initial_cov=INITIAL_VARIANCE * identity,
        transition=transition,
        transition_cov=jnp.diag(1 / stiffness),
        emission=white @ local,
        emission_cov=identity,
        transition_fluctuation=fluctuation,
    )
    return chain, white
