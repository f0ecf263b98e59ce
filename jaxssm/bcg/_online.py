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
from jaxssm.numerics import Scalar, as_counts, compiled


class OnlineLPNR(eqx.Module):
    """The state of a causal `lpnr`, of fixed size. Its output lags by `dimension − 1` samples.

    A delay vector within the radius of a stored model's centre is projected by that model. Any
    other gets a new model from its neighbours in the recent past, in place of the one longest
    unused. `fitted` counts the models made so far.
    """

    _past: Float[Array, " horizon"]
    _pending: Float[Array, " dimension"]
    _centers: Float[Array, "models dimension"]
    _axes: Float[Array, "models dimension rank"]
    _idle: Float[Array, " models"]  # steps since each was used; ∞ for an empty slot
    fitted: Int[Array, ""]
    _radius: Float[Array, ""]
    _neighbors: int = eqx.field(static=True)

    @classmethod
    def start(
        cls,
        past: Float[Array, " horizon"],
        dimension: int,
        rank: int,
        radius: Scalar,
        *,
        neighbors: int = 20,
        models: int = 128,
    ) -> Self:
        """Begin to denoise. The other arguments are those of `lpnr`.

        Args:
            past: the samples so far. Their number is how far back neighbours are sought.
            models: how many local models are stored.

        Returns:
            The state after those samples.

        Raises:
            ValueError: if `past` holds NaN or is shorter than `dimension`, or `rank` is not below
                that.
        """
        past = check_embedding(past, dimension, rank)
        neighbors, models = as_counts(1, neighbors=neighbors, models=models)
        return cls(
            _past=past,
            _pending=past[-dimension:] * jnp.arange(dimension, 0, -1, dtype=past.dtype),
            _centers=jnp.zeros((models, dimension), past.dtype),
            _axes=jnp.zeros((models, dimension, rank), past.dtype),
            _idle=jnp.full(models, jnp.inf, past.dtype),
            fitted=jnp.int32(0),
            _radius=jnp.asarray(radius, past.dtype),
            _neighbors=neighbors,
        )

    def update(self, y: Float[Array, " steps"]) -> tuple["OnlineLPNR", Float[Array, " steps"]]:
        """Take new samples.

        Args:
            y: the samples.

        Returns:
            The next state, and as many denoised samples.

        Raises:
            ValueError: if y holds NaN.
        """
        return _scan(self, check_signal(y, remedy="Interpolate")[0].astype(self._past.dtype))

    def _step(self, sample: Array) -> tuple[Self, Array]:
        _, dimension, rank = self._axes.shape
        past = jnp.append(self._past[1:], sample)
        vector = past[-dimension:]
        distances = jnp.mean((self._centers - vector[None]) ** 2, axis=1)
        distances = jnp.where(self._idle < jnp.inf, distances, jnp.inf)
        known = distances.min() <= self._radius**2
        slot = jnp.where(known, distances.argmin(), self._idle.argmax())

        def fit() -> tuple[Array, Array]:
            offsets = embed(past, dimension) - vector[None]
            center, cov = local_moments(offsets[-1:], offsets, self._radius[None], self._neighbors)
            return vector + center[0], principal_axes(cov[0], rank)[1]

        center, axes = lax.cond(known, lambda: (self._centers[slot], self._axes[slot]), fit)
        pending = jnp.pad(self._pending[1:], (0, 1)) + project(vector, center, axes)
        state = dataclasses.replace(
            self,
            _past=past,
            _pending=pending,
            _centers=self._centers.at[slot].set(center),
            _axes=self._axes.at[slot].set(axes),
            _idle=(self._idle + 1).at[slot].set(0),
            fitted=self.fitted + ~known,
        )
        return state, pending[0] / dimension


@compiled
def _scan(state: OnlineLPNR, y: Array) -> tuple[OnlineLPNR, Array]:
    return lax.scan(OnlineLPNR._step, state, y)
