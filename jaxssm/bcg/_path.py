"""The most probable beats on the grid of samples, by dynamic programming.

As a hidden Markov model this would need a state for each lag, and the square of that in work.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.bcg._renewal import Renewal, Times
from jaxssm.bcg._template import IntervalScores


def best_path(
    scores: IntervalScores, prior: Renewal, shortest: int
) -> tuple[Times, Float[Array, ""]]:
    """The beats in samples, at least `shortest` apart, and their log probability with the data."""
    lags, steps = len(scores._table) - 1, scores._table.shape[1]
    dtype, blocks = scores._table.dtype, -(-steps // shortest)
    lengths = np.arange(shortest, lags + 1)
    log_step = -jnp.log(scores._sfreq)
    log_length = prior.log_interval(lengths.astype(dtype) / scores._sfreq) + log_step
    log_edge = prior.log_survival(jnp.arange(lags, dtype=dtype) / scores._sfreq)
    log_first = jnp.full(max(blocks * shortest, lags), -jnp.inf, dtype)
    log_first = log_first.at[:lags].set(log_edge - jnp.log(prior.mean) + log_step)
    table = jnp.pad(scores._table, ((0, 0), (0, blocks * shortest - steps)))
    earlier = lags + np.arange(shortest)[None] - lengths[:, None]

    # No interval lies within a block of `shortest` samples, so a block is one step of the scan.
    def advance(recent: Array, start: Array) -> tuple[Array, Array]:
        block = lax.dynamic_slice(table, (shortest, start), earlier.shape)
        best = jnp.max(recent[earlier] + block + log_length[:, None], axis=0)
        best = jnp.maximum(best, lax.dynamic_slice(log_first, (start,), (shortest,)))
        return jnp.concatenate([recent[shortest:], best]), best

    nothing = jnp.full(lags, -jnp.inf, dtype)
    _, best = lax.scan(advance, nothing, jnp.arange(blocks) * shortest)
    best = jnp.concatenate([nothing, best.ravel()[:steps]])

    def retreat(beat: Array, _: None) -> tuple[Array, Array]:
        place = jnp.maximum(beat, 0)
        options = best[lags + place - lengths] + table[lengths, place] + log_length
        first = (beat < 0) | (log_first[place] >= options.max())
        return jnp.where(first, -1, beat - shortest - options.argmax()), beat

    endings = best[-lags:] + log_edge[::-1]
    _, beats = lax.scan(retreat, steps - lags + endings.argmax(), length=blocks)
    return jnp.sort(jnp.where(beats >= 0, beats.astype(dtype), jnp.inf)), endings.max()
