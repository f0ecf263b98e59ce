"""Locally projective noise reduction of a stream, with stored local models."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxssm.bcg._checks import check_signal
from jaxssm.bcg._delays import check_embedding, embed, principal_axes
from jaxssm.bcg._lpnr import local_moments, project
from jaxssm.bcg._renewal import Scalar
from jaxssm.numerics import compiled


class OnlineLPNR(eqx.Module):
    """The state of a causal `lpnr`, of fixed size. Its output lags by `dimension − 1` samples.

    A delay vector within the radius of a stored model's centre is projected by that model. Any
    other gets a new model from its neighbours in the recent past, in place of the one longest
    unused. `fitted` counts the models made so far.
    """

    past: Float[Array, " horizon"]
    pending: Float[Array, " dimension"]
    centres: Float[Array, "models dimension"]
    axes: Float[Array, "models dimension rank"]
    idle: Float[Array, " models"]  # steps since each was used; ∞ for an empty slot
    fitted: Int[Array, ""]
    radius: Float[Array, ""]
    neighbours: int = eqx.field(static=True)

    @classmethod
    def start(
        cls,
        past: Float[Array, " horizon"],
        dimension: int,
        rank: int,
        radius: Scalar,
        *,
        neighbours: int = 20,
        models: int = 128,
    ) -> Self:
        """Begin after the samples `past`, whose length is how far back neighbours are sought."""
        past = check_embedding(past, dimension, rank)
        if min(neighbours, models) < 1:
            raise ValueError(f"neighbours and models must be positive, got {neighbours}, {models}.")
        return cls(
            past=past,
            pending=past[-dimension:] * jnp.arange(dimension, 0, -1, dtype=past.dtype),
            centres=jnp.zeros((models, dimension), past.dtype),
            axes=jnp.zeros((models, dimension, rank), past.dtype),
            idle=jnp.full(models, jnp.inf, past.dtype),
            fitted=jnp.int32(0),
            radius=jnp.asarray(radius, past.dtype),
            neighbours=neighbours,
        )

    def update(self, y: Float[Array, " steps"]) -> tuple["OnlineLPNR", Float[Array, " steps"]]:
        """Take new samples. Returns the next state, and as many denoised samples."""
        return _scan(self, check_signal(y, remedy="Interpolate")[0].astype(self.past.dtype))

    def _step(self, sample: Array) -> tuple[Self, Array]:
        _, dimension, rank = self.axes.shape
        past = jnp.append(self.past[1:], sample)
        vector = past[-dimension:]
        distances = jnp.mean((self.centres - vector[None]) ** 2, axis=1)
        distances = jnp.where(self.idle < jnp.inf, distances, jnp.inf)
        known = distances.min() <= self.radius**2
        slot = jnp.where(known, distances.argmin(), self.idle.argmax())

        def fit() -> tuple[Array, Array]:
            offsets = embed(past, dimension) - vector[None]
            centre, cov = local_moments(offsets[-1:], offsets, self.radius[None], self.neighbours)
            return vector + centre[0], principal_axes(cov[0], rank)[1]

        centre, axes = lax.cond(known, lambda: (self.centres[slot], self.axes[slot]), fit)
        pending = jnp.pad(self.pending[1:], (0, 1)) + project(vector, centre, axes)
        state = dataclasses.replace(
            self,
            past=past,
            pending=pending,
            centres=self.centres.at[slot].set(centre),
            axes=self.axes.at[slot].set(axes),
            idle=(self.idle + 1).at[slot].set(0),
            fitted=self.fitted + ~known,
        )
        return state, pending[0] / dimension


@compiled
def _scan(state: OnlineLPNR, y: Array) -> tuple[OnlineLPNR, Array]:
    return lax.scan(OnlineLPNR._step, state, y)
