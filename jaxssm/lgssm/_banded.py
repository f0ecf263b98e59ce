"""Exact inference in one scalar Gaussian chain of high order, given by its banded precision.

An autoregression of order p that is seen through a filter needs p states as an `LGSSM`, and so p³
operations a step. Its precision has p bands, and eliminating one sample at a time takes p².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Banded(NamedTuple):
    means: Float[Array, " steps"]
    covs: Float[Array, "steps bands"]  # [t, d] is Cov(x_t, x_t+d)
    log_det: Float[Array, ""]  # of the precision


def smooth_banded(precision: Float[Array, "steps bands"], shift: Float[Array, " steps"]) -> Banded:
    """The moments of p(x) ∝ exp(shiftᵀx − xᵀJx / 2), where `precision[t, d]` is J[t, t + d].

    There must be two bands or more, and entries that point past the last step must be zero.
    """
    order = precision.shape[1] - 1
    empty = jnp.zeros((order, order), shift.dtype), jnp.zeros(order, shift.dtype)

    def eliminate(owed: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, tuple]:
        row, rest = given[0] - jnp.pad(owed[0][0], (0, 1)), given[1] - owed[1][0]
        gain = row[1:] / row[0]
        matrix = jnp.pad(owed[0][1:, 1:], (0, 1)) + gain[:, None] * row[None, 1:]
        return (matrix, jnp.pad(owed[1][1:], (0, 1)) + gain * rest), (gain, row[0], rest)

    def substitute(later: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (cov, means), (gain, pivot, rest) = later, given
        cross = -jnp.sum(cov * gain[None], axis=1)
        row = jnp.append(1 / pivot - jnp.sum(gain * cross), cross)
        mean = rest / pivot - jnp.sum(gain * means)
        below = jnp.concatenate([cross[:-1, None], cov[:-1, :-1]], axis=1)
        return (jnp.concatenate([row[None, :-1], below]), jnp.append(mean, means[:-1])), (mean, row)

    _, factors = lax.scan(eliminate, empty, (precision, shift))
    _, (means, covs) = lax.scan(substitute, empty, factors, reverse=True)
    return Banded(means, covs, jnp.sum(jnp.log(factors[1])))
