"""The structure of a model and its priors, as arrays.

Each source's matrices are one block, padded to the largest order, so that one `vmap` serves all.
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxssm.factorial._source import Source
from jaxssm.numerics import check_choice, take

Inference = Literal["vb", "map", "ml"]
Noise = Literal["full", "diagonal"]
Blocks = Float[Array, "sources order order"]
PerState = Float[Array, "sources order"]


class Prior(eqx.Module):
    """Angles and decay rates are per sample."""

    projection: PerState  # a source is projection·state
    turn: Blocks  # a quarter turn of each pair of states
    angle: PerState
    radius: PerState
    reach: Float[Array, " sources"]
    mixing_precision: Float[Array, " sources"]  # zero where it is learnt
    transition_precision: Float[Array, " sources"]  # likewise
    sfreq: Float[Array, " sources"]
    active: Bool[Array, " sources"]  # a dropped source keeps its place, and adds nothing
    orders: tuple[int, ...] = eqx.field(static=True)
    lines: tuple[int, ...] = eqx.field(static=True)  # how many frequencies each source lists
    dynamics: tuple[str, ...] = eqx.field(static=True)
    inference: Inference = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)
    known_mixing: bool = eqx.field(static=True)

    @property
    def real(self) -> Bool[np.ndarray, "sources order"]:
        """Which states are not padding."""
        return np.arange(self.angle.shape[-1]) < np.array(self.orders)[:, None]

    @property
    def center(self) -> Blocks:
        """The mean of the prior on each transition."""
        return self.rotations(self.radius, self.angle)

    def has(self, dynamics: str) -> Bool[np.ndarray, " sources"]:
        return np.array(self.dynamics) == dynamics

    def rotations(self, radius: PerState, angle: PerState) -> Blocks:
        return diagonal(radius * jnp.cos(angle)) + (radius * jnp.sin(angle))[..., None] * self.turn

    def pair_mean(self, values: PerState) -> PerState:
        """Each state's value, averaged with its partner's."""
        partner = jnp.abs(self.turn)
        return values + jnp.sum(partner * (values[:, None, :] - values[:, :, None]), axis=-1) / 2

    def dense(self, blocks: Blocks) -> Float[Array, "states states"]:
        """The block-diagonal matrix over all states."""
        source, state = np.nonzero(self.real)
        entries = blocks[source[:, None], state[:, None], state[None]]
        return jnp.where(source[:, None] == source[None], entries, 0)

    def blocks(self, dense: Float[Array, "states states"]) -> Blocks:
        """The blocks on the diagonal, with zero padding."""
        index = np.cumsum(self.real).reshape(self.real.shape) - 1
        entries = dense[index[:, :, None], index[:, None, :]]
        return jnp.where(self.real[:, :, None] & self.real[:, None, :], entries, 0)

    def readout(self) -> Float[Array, "sources states"]:
        """The matrix P of sources = P·states."""
        source, state = np.nonzero(self.real)
        own = np.arange(len(self.orders))[:, None] == source[None]
        return jnp.where(own, self.projection[source, state][None], 0)

    def select(self, kept: np.ndarray) -> Self:
        names = "orders", "lines", "dynamics"
        static: dict = {name: tuple(getattr(self, name)[n] for n in kept) for name in names}
        return dataclasses.replace(take(self, kept), **static)

    def with_frequencies(self, frequencies: Float[Array, " lines"]) -> Self:
        first = (self.projection == 1) & (np.array(self.lines) > 0)[:, None]
        line = jnp.cumsum(first).reshape(first.shape) - 1
        angle = 2 * np.pi * frequencies[line] / self.sfreq[:, None]
        return dataclasses.replace(self, angle=jnp.where(jnp.any(self.turn != 0, -1), angle, 0))

    def with_bandwidths(self, bandwidths: Float[Array, " sources"]) -> Self:
        radius = jnp.exp(-np.pi * bandwidths / self.sfreq)[:, None]
        guided = self.real & (np.array(self.lines) > 0)[:, None]
        return dataclasses.replace(self, radius=jnp.where(guided, radius, 0))


def diagonal(values: PerState) -> Blocks:
    return jax.vmap(jnp.diag)(values)


def diagonal_of(blocks: Blocks) -> PerState:
    return jnp.diagonal(blocks, axis1=-2, axis2=-1)


def make_prior(
    sources: Sequence[Source],
    sfreq: float,
    inference: Inference,
    noise: Noise,
    known_mixing: bool,
    dtype: DTypeLike,
) -> Prior:
    check_choice("inference", inference, Inference)
    check_choice("noise", noise, Noise)
    orders = tuple(int(source.states) for source in sources)
    projection, angle, radius = np.zeros((3, len(sources), max(orders)))
    turn = np.zeros((*angle.shape, max(orders)))
    for n, source in enumerate(sources):
        projection[n, : source.order or 0] = 1
        state = 0
        for frequency in source.frequencies:
            states = slice(state, state + (2 if frequency else 1))
            projection[n, state] = 1
            angle[n, states] = 2 * np.pi * frequency / sfreq
            radius[n, states] = np.exp(-np.pi * source.bandwidth / sfreq)
            if frequency:
                turn[n, states, states] = [[0, -1], [1, 0]]
            state = states.stop
    reach = np.minimum([2 * np.pi * source.reach / sfreq for source in sources], 4 * np.pi)
    arrays = {
        "projection": projection,
        "turn": turn,
        "angle": angle,
        "radius": radius,
        "reach": reach,
        "mixing_precision": np.zeros(len(sources)),
        "transition_precision": np.zeros(len(sources)),
        "sfreq": np.full(len(sources), sfreq),
    }
    return Prior(
        **{name: jnp.asarray(array.astype(dtype)) for name, array in arrays.items()},
        active=jnp.asarray(np.ones(len(sources), bool)),
        orders=orders,
        lines=tuple(len(source.frequencies) for source in sources),
        dynamics=tuple(source.dynamics for source in sources),
        inference=inference,
        noise=noise,
        known_mixing=known_mixing,
    )
