"""The steps of the posterior over the factors and their drive, given the networks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.dfa._drive import Drive
from jaxssm.dfa._factors import Factors, by_block, curvatures, natural_step
from jaxssm.dfa._model import Data, Networks, innovation_counts, log_joint

_slope = jax.grad(log_joint, argnums=1)


def settled(networks: Networks, factors: Factors, data: Data, rate: Float[Array, ""]) -> Factors:
    return natural_step(factors, _slope(networks, factors, data), rate, data.length)


def redriven(networks: Networks, factors: Factors, data: Data, learn: bool) -> Factors:
    """With the best q(z) for these factors. `learn` updates the chains' parameters first."""
    drive, counts = factors.drive, innovation_counts(factors, data)
    assert drive is not None
    # The slope by a step's trust is -½ of its mean's squared innovation, in units of Q.
    energies = jnp.where(counts, factors.unseen - 2 * _slope(networks, factors, data).trust, 0)
    frames = drive.per_frame(energies), drive.per_frame(counts)
    return _with(factors, (drive.learnt(*frames) if learn else drive).given(*frames))


def first_driven(
    networks: Networks, factors: Factors, data: Data, drive: Drive, learn: bool
) -> Factors:
    """From factors whose variance does not switch, to factors that follow `drive`."""
    (pieces, steps, _), blocks = factors.pieces.shape, len(drive.levels)
    factors = factors._replace(trust=jnp.ones((pieces, blocks, steps), factors.means.dtype))
    slope, counts = _slope(networks, factors, data), innovation_counts(factors, data)
    unseen = by_block(curvatures(slope)[1] * factors.pairs, blocks) / counts[0].sum(axis=1)
    frames = drive.per_frame(-2 * slope.trust), drive.per_frame(counts)
    drive = drive.guessed(*frames, jnp.clip(1 - unseen, 1 / steps, 1), learn)
    return settled(networks, _with(factors, drive), data, jnp.ones((), unseen.dtype))


def _with(factors: Factors, drive: Drive) -> Factors:
    trust = drive.expected(1 / drive.levels, factors.means.shape[-2])
    return factors._replace(drive=drive, trust=trust)
