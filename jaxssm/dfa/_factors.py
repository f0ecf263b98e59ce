"""The posterior over the factors: one Gaussian Markov chain."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm import lgssm
from jaxssm.dfa._drive import Drive
from jaxssm.dfa._network import rounding
from jaxssm.numerics import LOG_2PI, floor_eigenvalues, symmetrize, take, whitener

INITIAL_VARIANCE = 10.0


class Factors(NamedTuple):
    """The means of q(s), and the covariances that the bound needs, averaged over pieces.

    With a drive, each step counts in `pairs` by its `trust`.
    """

    means: Float[Array, "*pieces steps factors"]
    total: Float[Array, "factors factors"]  # summed over steps
    pairs: Float[Array, "two_factors two_factors"]  # of (s[t-1], s[t]), summed likewise
    first: Float[Array, "factors factors"]
    last: Float[Array, "factors factors"]
    entropy: Float[Array, ""]
    drive: Drive | None = None
    trust: Float[Array, "pieces blocks steps"] | None = None  # E[1 / level]
    unseen: Float[Array, "pieces blocks steps"] | None = None  # Σ Var(innovation) / Q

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
    local, link = curvatures(slope)
    chain, white = _chain(local, link)
    pseudo, size = slope.pieces @ white.T, len(local)
    if factors.trust is None:
        found = _steady(chain, pseudo, length)
    else:
        each = jax.vmap(_varying, (None, None, 0, 0, None))
        found = each(chain, link, pseudo, factors.trust, length)
        shared = {name: getattr(found, name).mean(axis=0) for name in Factors._fields[1:6]}
        found = found._replace(**shared)
    # The chain's normaliser holds -½·log|J|, and the rest of it is known.
    steps = jnp.asarray(length, pseudo.dtype)
    rest = (steps - 1) * jnp.sum(jnp.log(jnp.diag(chain.transition_cov)))
    rest += size * math.log(INITIAL_VARIANCE)
    rest += jnp.sum(pseudo**2 - slope.pieces * found.means) / len(pseudo)
    means = factors.means + rate * found.means.reshape(factors.means.shape)
    entropy = found.entropy + rest / 2 + steps * size * (LOG_2PI + 0.5)
    return found._replace(means=means, entropy=entropy, drive=factors.drive, trust=factors.trust)


def curvatures(slope: Factors) -> tuple[Array, Array]:
    """The precision that one step gets from its data, and a pair of steps from the dynamics."""
    count = len(slope.pieces)
    return -2 * symmetrize(slope.total) / count, -2 * symmetrize(slope.pairs) / count


def by_block(products: Float[Array, "*batch two_factors two_factors"], blocks: int) -> Array:
    """The sum of each block's own entries."""
    shape = 2 * (2, blocks, products.shape[-1] // 2 // blocks)
    return jnp.einsum("...abicbj->...b", products.reshape(*products.shape[:-2], *shape))


def _steady(chain: lgssm.LGSSM, pseudo: Array, length: Array | int) -> Factors:
    """The chain's posterior, with its log normaliser for an entropy. Pieces share covariances."""
    expect = jax.vmap(lambda y: lgssm.expected_statistics(chain, y, method="cyclic", length=length))
    found = expect(pseudo)
    one = take(found, 0)
    move = one.means
    total = one.second_moment - move.T @ move
    cross = one.cross_moment - move[:-1].T @ move[1:]
    first = one.initial_moment - jnp.outer(move[0], move[0])
    last = one.final_moment - jnp.outer(move[length - 1], move[length - 1])
    pairs = jnp.block([[total - last, cross], [cross.T, total - first]])
    return Factors(found.means, total, pairs, first, last, found.log_likelihood.mean())


def _varying(
    chain: lgssm.LGSSM, link: Array, pseudo: Array, trust: Array, length: Array | int
) -> Factors:
    """As `_steady`, for one piece in which each block's links are scaled by `trust`."""
    blocks, size = len(trust), pseudo.shape[1]
    seen = jnp.arange(len(pseudo)) < length
    counted = seen.astype(pseudo.dtype)
    root = jnp.sqrt(jnp.repeat(trust.T, size // blocks, axis=1))
    scale = root[:, :, None] * root[:, None, :]
    weights = scale * counted[:, None, None]
    varying = {
        "transition": chain.transition[None] * counted[:, None, None],
        "transition_cov": chain.transition_cov[None] / scale,
        "transition_fluctuation": chain.transition_fluctuation[None] * weights,  # type: ignore[index]
    }
    found = lgssm.smooth_driven(chain.replace(**varying, time_varying=tuple(varying)), pseudo, seen)
    parts = [[found.covs[:-1], found.cross_covs], [found.cross_covs.mT, found.covs[1:]]]
    halves = link.reshape(2, size, 2, size)
    terms = [jnp.einsum("tij,ij->ti", parts[a][b], halves[a, :, b]) for a, b in np.ndindex(2, 2)]
    unseen = jnp.stack(terms).sum(axis=0)
    return Factors(
        found.means * counted[:, None],
        jnp.tensordot(counted, found.covs, 1),
        jnp.block([[jnp.sum(weights[1:] * part, axis=0) for part in row] for row in parts]),
        found.covs[0],
        found.covs[length - 1],
        found.log_likelihood - counted[1:] @ jnp.log(root[1:]).sum(axis=1),
        unseen=jnp.pad(unseen.reshape(-1, blocks, size // blocks).sum(axis=2), ((1, 0), (0, 0))).T,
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
    both = jnp.stack([local, fluctuation])
    local, fluctuation = jax.vmap(floor_eigenvalues, (0, None))(both, floor)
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
