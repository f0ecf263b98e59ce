"""What rounding does to a gradient that comes from Fisher's identity.

The likelihood's slope by a noise is the gap between that noise's posterior scatter and its prior
one. If the data tell little of the noise, as when it is very small, the two nearly cancel. So
moments that are right to six digits can give a slope that is right to none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._problem import Problem
from jaxssm.lgssm._reduction import Covariances
from jaxssm.lgssm._runs import Runs
from jaxssm.lgssm._system import system_of

MAX_BLUR = 1e-4
# The other slopes suffer too, but only so much later.
_SENSORS_ASIDE, _STATES_ASIDE = 300, 1


class Blur(NamedTuple):
    """The error of each slope, beside the size that chance gives it at the true model."""

    sensors: Float[Array, ""]  # by `emission` and `emission_cov`
    states: Float[Array, ""]  # by `transition_cov`

    def is_slight(self, moving: LGSSM) -> Bool[Array, ""]:
        """`moving` has None for the fields whose slope is not wanted."""
        seen = jax.tree.leaves((moving.emission, moving.emission_cov))
        states = _STATES_ASIDE if moving.transition_cov is None else MAX_BLUR
        sensors = MAX_BLUR if seen else _SENSORS_ASIDE
        return (self.sensors < sensors) & (self.states < states)


def of_slopes(
    problem: Problem, runs: Runs | None, covs: Covariances, squares: Float[Array, " states"]
) -> Blur:
    """`squares` are the states' sums of squares, which set their units."""
    model, system = problem.model, system_of(problem.model, runs)
    limits, steps = jnp.finfo(squares.dtype), jnp.asarray(problem.length, squares.dtype)

    def cancelled(view: Array, cov: Array, prior: Array) -> tuple[Array, Array]:
        """The rounding in the diagonal of view·cov·viewᵀ, and its gap from `prior`."""
        sizes = jnp.einsum("pis,pss->i", view**2, cov)
        gaps = prior - jnp.einsum("pis,pst,pit->i", view, cov, view)
        return limits.eps * jnp.sqrt(steps) * sizes, jnp.abs(gaps) + limits.tiny

    view = system.sensors.white @ model.emission
    if problem.observed is None or runs is None:
        errors, gaps = cancelled(view[None], covs.total[None], steps)
    else:
        seen = problem.observed & (jnp.arange(len(problem.y))[:, None] < problem.length)
        errors, gaps = cancelled(view, covs.total, jnp.sum(seen, axis=0, dtype=steps.dtype))
    sensors = jnp.max(errors / gaps)

    # The data tell nothing of some states' noise, so here only the largest slope counts.
    precision = system.noise.white.T @ system.noise.white
    view = jnp.hstack([-precision @ model.transition, precision])
    errors, gaps = cancelled(view[None], covs.pairs[None], (steps - 1) * jnp.diag(precision))
    return Blur(sensors, jnp.max(errors * squares) / jnp.max(gaps * squares))
