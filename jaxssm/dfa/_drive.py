"""A hidden chain for each block, which turns its innovations up and down."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxssm import hmm

Frames = Float[Array, "pieces blocks frames"]

_QUIETEST = 0.05  # of the mean level. A start below it would leave a block deaf while it is quiet.
_STAY = 0.9  # the starting probability that a chain keeps its level for another frame
_ROUNDS = 20  # of EM, for the start


class Drive(eqx.Module):
    """The chains' parameters, and their posterior q(z). A chain holds its level for a frame."""

    levels: Float[Array, "blocks levels"]  # factors on Q
    transition: Float[Array, "blocks levels levels"]
    probabilities: Float[Array, "pieces blocks frames levels"]
    moves: Float[Array, "blocks levels levels"]
    divergence: Float[Array, ""]  # KL(q(z) ‖ p(z))
    frame: int = eqx.field(static=True)

    @classmethod
    def idle(cls, levels: Array, transition: Array, frame: int) -> Self:
        """Chains that have seen no data."""
        none = jnp.zeros((0, len(levels), 0, levels.shape[1]), levels.dtype)
        return cls(levels, transition, none, 0 * transition, jnp.zeros((), levels.dtype), frame)

    def expected(self, values: Float[Array, "blocks levels"], steps: int) -> Array:
        """E[values[z]], as (pieces, blocks, steps)."""
        frames = jnp.einsum("pbfl,bl->pbf", self.probabilities, values)
        return jnp.repeat(frames, self.frame, axis=2)[..., :steps]

    def per_frame(self, values: Float[Array, "*batch steps"]) -> Array:
        spare = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % self.frame)]
        return jnp.pad(values, spare).reshape(*values.shape[:-1], -1, self.frame).sum(axis=-1)

    def given(self, energies: Frames, counts: Frames, variances: Array | None = None) -> Self:
        """q(z), when each frame holds `counts` Gaussians whose squares sum to `energies`."""
        variances = (self.levels if variances is None else variances)[None, :, None]
        fits = -(energies[..., None] / variances + counts[..., None] * jnp.log(variances)) / 2
        start = jnp.full(self.levels.shape[1], 1 / self.levels.shape[1], fits.dtype)
        each = jax.vmap(lambda transition, fits: hmm.smooth(start, transition, fits))
        chains = jax.vmap(each, (None, 0))(self.transition, fits)
        divergence = jnp.sum(chains.probabilities * fits) - chains.log_likelihood.sum()
        posterior = chains.probabilities, chains.transition_counts.sum(axis=0), divergence
        return type(self)(self.levels, self.transition, *posterior, self.frame)

    def learnt(self, energies: Frames, counts: Frames) -> Self:
        """The M-step. One imagined value, and one move, keep an unused level finite."""
        energy = jnp.einsum("pbfl,pbf->bl", self.probabilities, energies) + 1
        count = jnp.einsum("pbfl,pbf->bl", self.probabilities, counts) + 1
        transition = (self.moves + 1) / jnp.sum(self.moves + 1, axis=2, keepdims=True)
        return eqx.tree_at(lambda d: (d.levels, d.transition), self, (energy / count, transition))

    def guessed(self, energies: Frames, counts: Frames, resolved: Array, learn: bool) -> Self:
        """q(z) from the mean innovations of a fit in which the variance did not switch.

        Variational steps cannot find a change by themselves: most of an innovation is hidden by
        noise, and is believed to be as large as its level says. So only the `resolved` share has a
        say here. For a spectral peak, half of that follows the drive, and the rest is noise.
        """
        own = ((1 + resolved) / 2)[:, None]
        energies, counts = energies / own[None], counts * (resolved[:, None] / own)[None]

        def posterior(drive: Self) -> Self:
            return drive.given(energies, counts, own * drive.levels + 1 - own)

        def step(_: Int[Array, ""], drive: Self) -> Self:
            drive = drive.learnt(energies, counts)
            levels = jnp.maximum(1 + (drive.levels - 1) / own, _QUIETEST)
            return posterior(eqx.tree_at(lambda d: d.levels, drive, levels))

        return lax.fori_loop(0, _ROUNDS if learn else 0, step, posterior(self))


def starting_drive(blocks: int, levels: int, frame: int, dtype: jnp.dtype) -> Drive:
    spread = np.tile(np.geomspace(1 / 3, 3, levels), (blocks, 1))
    transition = np.tile(_STAY * np.eye(levels) + (1 - _STAY) / levels, (blocks, 1, 1))
    return Drive.idle(jnp.asarray(spread, dtype), jnp.asarray(transition, dtype), frame)
