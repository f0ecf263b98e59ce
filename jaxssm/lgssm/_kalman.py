"""One step of the Kalman filter (Joseph form) and of the Rauch-Tung-Striebel smoother."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxssm.lgssm._problem import Step
from jaxssm.numerics import LOG_2PI, dot, inline_whitener, psd_whitener, slogdet, solve, symmetrize

_MANY_STATES = 16


class Belief(NamedTuple):
    """A Gaussian over the state. Only the square-root method carries the covariance's factor."""

    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    factor: Float[Array, "states states"] | None = None


class Update(NamedTuple):
    belief: Belief
    log_likelihood: Float[Array, ""]
    innovation: Float[Array, " channels"]  # whitened


def seen(step: Step) -> tuple[Array, Array]:
    """The emission and the observation, with zero rows for the missing channels."""
    return jnp.where(step.observed[:, None], step.emission, 0), jnp.where(step.observed, step.y, 0)


def fluctuation(step: Step) -> Array | None:
    """The precision that the fluctuation terms add to this step's state."""
    both = step.emission_fluctuation, step.transition_fluctuation
    pairs = zip((jnp.any(step.observed), step.linked), both, strict=True)
    terms = [jnp.where(applies, term, 0) for applies, term in pairs if term is not None]
    return sum(terms[1:], terms[0]) if terms else None


def log_density(innovation: Array, log_det: Array, step: Step) -> Array:
    count = jnp.sum(step.observed, dtype=innovation.dtype)
    return -(jnp.sum(innovation**2) + log_det + count * LOG_2PI) / 2


def condition(cov: Array, step: Step) -> tuple[Array, Array, Array, Array]:
    """The gain, the updated covariance, and the innovation's whitener and log-determinant."""
    emission, _ = seen(step)
    # A missing channel becomes a zero that is observed in unit noise, apart from all else.
    both = step.observed[:, None] & step.observed[None]
    noise = jnp.where(both, step.emission_cov, jnp.eye(len(both), dtype=cov.dtype))
    shared = dot(cov, emission.T)
    white, log_det = inline_whitener(dot(emission, shared) + noise)
    gain = dot(dot(shared, white.T), white)
    return gain, symmetrize(_joseph(cov, gain, emission, shared, noise)), white, log_det


def _joseph(cov: Array, gain: Array, emission: Array, shared: Array, noise: Array) -> Array:
    """(I − K·B)·P·(I − K·B)ᵀ + K·R·Kᵀ, which an error in the gain K barely moves."""
    added = dot(dot(gain, noise), gain.T)
    if len(cov) < max(_MANY_STATES, 4 * len(noise)):
        left = jnp.eye(len(cov), dtype=cov.dtype) - dot(gain, emission)
        rest = dot(dot(left, cov), left.T)
    else:
        half = cov - dot(gain, shared.T)
        rest = half - dot(dot(half, emission.T), gain.T)
    # An exactly observed state is left a row of rounding, which a smoother would divide by.
    total = rest + added
    known = jnp.diag(total) < (16 * jnp.finfo(cov.dtype).eps) ** 2 * jnp.diag(cov)
    return total - lax.stop_gradient(jnp.where(known[:, None] | known[None], total, 0))


def update(belief: Belief, step: Step) -> Update:
    """Condition on the step's observation and its fluctuations."""
    emission, y = seen(step)
    gain, cov, white, log_det = condition(belief.cov, step)
    residual = y - dot(emission, belief.mean)
    mean, innovation = belief.mean + dot(gain, residual), dot(white, residual)
    log_likelihood = log_density(innovation, log_det, step)
    if (precision := fluctuation(step)) is not None:
        shrink = jnp.eye(len(cov), dtype=cov.dtype) + cov @ precision
        solved = solve(shrink, jnp.column_stack([mean, cov]))
        log_likelihood -= (slogdet(shrink)[1] + mean @ precision @ solved[:, 0]) / 2
        mean, cov = solved[:, 0], symmetrize(solved[:, 1:])
    return Update(Belief(mean, cov), log_likelihood, innovation)


def next_mean(mean: Array, step: Step) -> Array:
    moved = dot(step.transition, mean)
    return moved if step.drift is None else moved + step.drift


def predict(belief: Belief, step: Step) -> Belief:
    cov = dot(step.transition, dot(belief.cov, step.transition.T)) + step.transition_cov
    return Belief(next_mean(belief.mean, step), symmetrize(cov))


def predicted_scale(cov: Array, step: Step) -> Array:
    """The size of the terms that each predicted variance is summed from."""
    return dot(step.transition**2, jnp.abs(jnp.diag(cov))) + jnp.diag(step.transition_cov)


def smoother_gain(filtered: Belief, step: Step) -> tuple[Array, Belief]:
    """The regression of this state on the next, and the prediction of the next."""
    predicted = predict(filtered, step)
    scale = predicted_scale(filtered.cov, step)
    white = psd_whitener(predicted.cov, scale, inline_whitener)
    # In this order no product has a transposed left side, which is five times as slow on a CPU.
    cross = dot(filtered.cov, step.transition.T)
    gain = dot(dot(cross, white.T), white)
    # In float32 the whitener's ridge is not slight beside a slow state's noise.
    if gain.dtype == jnp.float32:
        gain += dot(dot(cross - dot(gain, predicted.cov), white.T), white)
    return gain, predicted


def backward_kernel(filtered: Belief, step: Step) -> tuple[Array, Array, Array]:
    """G, g and C such that this state, given the next one h, is N(G·h + g, C)."""
    gain, predicted = smoother_gain(filtered, step)
    gain = jnp.where(step.linked, gain, 0)
    rest = jnp.eye(len(gain), dtype=gain.dtype) - gain @ step.transition
    cov = rest @ filtered.cov @ rest.T + gain @ step.transition_cov @ gain.T
    return gain, filtered.mean - gain @ predicted.mean, symmetrize(cov)


def retreat(filtered: Belief, step: Step, later: Belief) -> tuple[Belief, Array]:
    """From the smoothed next state: the smoothed state, and its covariance with the next."""
    gain, predicted = smoother_gain(filtered, step)
    mean = filtered.mean + dot(gain, later.mean - predicted.mean)
    cross = dot(gain, later.cov)
    cov = filtered.cov + dot(cross - dot(filtered.cov, step.transition.T), gain.T)
    return Belief(mean, symmetrize(cov)), cross
