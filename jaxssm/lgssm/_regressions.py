"""The E-step as two regressions, summed about the model's own weights.

Moments about zero lose the noise to rounding once the signal is a few thousand times its size, as
the drift of raw EEG is in float32. Sums of misfits do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxssm.lgssm import _aligned, _cyclic
from jaxssm.lgssm._inference import expected_statistics
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._problem import pose
from jaxssm.lgssm._system import arrivals, linked, misfit

# It leaves an error of about its square. Another round would only measure that, and nothing asks.
_LAST_CORRECTION = 1e-2


class Regression(NamedTuple):
    """Sums of expectations, for out = weights·h + e."""

    ins: Float[Array, "states states"]  # of h·hᵀ
    cross: Float[Array, "outs states"]  # of e·hᵀ
    outs: Float[Array, "outs outs"]  # of e·eᵀ


def regressions(
    model: LGSSM, y: Float[Array, "steps channels"], length: Int[Array, ""] | None
) -> tuple[Float[Array, ""], Regression, Regression]:
    """log p(y), and the sums of the transition and of the emission, by cyclic reduction."""
    problem = pose(model, y, None, None, length)
    means, covs, value, *_ = _cyclic.whole(problem, _LAST_CORRECTION)
    transition, emission, states = model.transition, model.emission, means.shape[1]
    moves = misfit(arrivals(problem, means), means, transition, linked(problem))
    errors = misfit(problem.y, means, emission, True)
    second, last = covs.total + means.T @ means, means[problem.length - 1]
    moved, seen = covs.pairs[states:] - transition @ covs.pairs[:states], emission @ covs.total
    before = moved[:, :states]
    dynamics = Regression(
        second - covs.last - jnp.outer(last, last),
        moves.T @ means + before,
        moves.T @ moves + (moved[:, states:] - before @ transition.T),
    )
    sensors = Regression(second, errors.T @ means - seen, errors.T @ errors + seen @ emission.T)
    return value, dynamics, sensors


def smoothed_means(
    model: LGSSM, y: Float[Array, "steps channels"], length: Int[Array, ""] | None
) -> Float[Array, "steps states"]:
    """Of a model with invertible noises. In float64 it compiles no other method than "cyclic"."""
    if y.dtype == jnp.float32:
        return expected_statistics(model, y, length=length).means
    return _aligned.expectation(pose(model, y, None, None, length)).statistics.means
