"""Exact inference in one scalar Gaussian chain of high order, given by its banded precision.

An autoregression of order p that is seen through a filter needs p states as an `LGSSM`, and so p³
operations a step. Its precision has p bands, and eliminating one sample at a time takes p².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Banded(NamedTuple):
    means: Float[Array, " steps *chains"]
    covs: Float[Array, "steps bands *chains"]  # [t, d] is Cov(x_t, x_t+d)
    log_det: Float[Array, " *chains"]  # of the precision


def smooth_banded(
    precision: Float[Array, "steps bands *chains"], shift: Float[Array, " steps *chains"]
) -> Banded:
    """The moments of p(x) ∝ exp(shiftᵀx − xᵀJx / 2), where `precision[t, d]` is J[t, t + d].

    There must be two bands or more, and entries that point past the last step must be zero.
    Chains come last, where they fill a CPU's vectors. `vmap` would put them first, at half speed.
    """
    order, chains = precision.shape[1] - 1, shift.shape[1:]
    empty = tuple(jnp.zeros((order,) * n + chains, shift.dtype) for n in (2, 1))

    def grown(x: Array) -> Array:
        return jnp.pad(x, [(0, 1)] * (x.ndim - len(chains)) + [(0, 0)] * len(chains))

    def eliminate(owed: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple, tuple]:
        row, rest = given[0] - grown(owed[0][0]), given[1] - owed[1][0]
        gain = row[1:] / row[:1]
        matrix = grown(owed[0][1:, 1:]) + gain[:, None] * row[None, 1:]
        return (matrix, grown(owed[1][1:]) + gain * rest[None]), (gain, row[0], rest)

    def substitute(later: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (cov, means), (gain, pivot, rest) = later, given
        cross = -jnp.sum(cov * gain[None], axis=1)
        row = jnp.concatenate([(1 / pivot - jnp.sum(gain * cross, axis=0))[None], cross])
        mean = rest / pivot - jnp.sum(gain * means, axis=0)
        below = jnp.concatenate([cross[:-1, None], cov[:-1, :-1]], axis=1)
        later = jnp.concatenate([row[None, :-1], below]), jnp.concatenate([mean[None], means[:-1]])
        return later, (mean, row)

    _, factors = lax.scan(eliminate, empty, (precision, shift))
    _, (means, covs) = lax.scan(substitute, empty, factors, reverse=True)
    return Banded(means, covs, jnp.sum(jnp.log(factors[1]), axis=0))
