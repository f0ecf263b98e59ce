"""The steps of `_kalman` on factors of the covariances, which so stay positive semi-definite."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxssm.lgssm import _kalman
from jaxssm.lgssm._kalman import Belief, Update
from jaxssm.lgssm._problem import Step
from jaxssm.numerics import (
    batched_alike,
    cholesky,
    full_precision,
    psd_factor,
    solve_triangular,
    symmetrize,
    triangularize,
)

F = TypeVar("F", bound=Callable[..., Any])

# In one step: the two forms' gap in nats, and the rounding in the innovation's whitened covariance.
# Past either, a gradient is off by several percent.
_MAX_GAP, _MAX_LOSS = 3e-3, 20


def _differentiate_as(twin: Callable[..., Any]) -> Callable[[F], F]:
    """Take derivatives from the covariance form, at the accurate point found with factors.

    A factor has no derivative where its covariance is singular, though the covariance has one.
    `twin` takes the accurate result, and then the function's arguments.
    """

    def decorate(function: F) -> F:
        wrapped = jax.custom_jvp(lambda *args: jax.tree.map(batched_alike, function(*args)))

        @wrapped.defjvp
        @full_precision
        def jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
            accurate = lax.stop_gradient(function(*lax.stop_gradient(primals)))
            other = functools.partial(twin, accurate)
            values, slopes = jax.jvp(lambda *args: _like(accurate, other(*args)), primals, tangents)
            # This adds zero, through which higher derivatives flow: `scan` would drop a rule here.
            both = jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), accurate, values)
            return jax.tree.map(batched_alike, both), slopes

        return functools.wraps(function)(wrapped)  # type: ignore[return-value]

    return decorate


def _like(model: Any, outputs: Any) -> Any:
    """The covariance form's outputs, with zeros where the `model` has a factor."""
    belief, *rest = (outputs,) if isinstance(outputs, Belief) else outputs
    belief = belief._replace(factor=jnp.zeros_like(belief.cov))
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves((belief, rest)))


def _belief(mean: Array, factor: Array) -> Belief:
    return Belief(mean, symmetrize(factor @ factor.T), factor)


def with_factor(belief: Belief) -> Belief:
    return belief._replace(factor=psd_factor(lax.stop_gradient(belief.cov)))


def _split(upper: Array, lower: Array) -> tuple[Array, Array, Array]:
    """X, Y and Z of the triangular [[X, 0], [Y, Z]] that has the Gram matrix of these rows."""
    size = len(upper)
    lower = jnp.pad(lower, ((0, 0), (0, upper.shape[1] - lower.shape[1])))
    joint = triangularize(jnp.concatenate([upper, lower]))
    return joint[:size, :size], joint[size:, :size], joint[size:, size:]


def _observe(belief: Belief, step: Step) -> tuple[Array, Array, Array]:
    """The innovation's factor, the gain on its whitened value, and the state's new factor."""
    assert belief.factor is not None and step.emission_factor is not None
    emission, y = _kalman.seen(step)
    noise = jnp.where(step.observed[:, None], step.emission_factor, 0)
    missing = jnp.diag(~step.observed).astype(y.dtype)
    upper = jnp.concatenate([emission @ belief.factor, noise, missing], axis=1)
    return _split(upper, belief.factor)


def _covariance_update(accurate: tuple, belief: Belief, step: Step) -> tuple:
    """`_kalman.update`, or NaN where rounding has taken it too far from the update with factors.

    The channels are first whitened, lest precise ones that repeat each other be lost to rounding.
    """
    (_, exact, innovation, spread), (emission, y) = accurate, _kalman.seen(step)
    white = solve_triangular(spread, jnp.eye(len(y), dtype=y.dtype), lower=True)
    noise = jnp.where(step.observed[:, None] & step.observed[None], step.emission_cov, 0)
    step = step._replace(y=white @ y, emission=white @ emission)
    found = _kalman.update(belief, step._replace(emission_cov=white @ noise @ white.T))
    value = found.log_likelihood - jnp.sum(jnp.log(jnp.diag(spread)))
    gap = jnp.abs(value - exact) / (1 + jnp.sum(innovation**2))
    loss = jnp.finfo(y.dtype).eps * jnp.max(white**2 @ emission**2 @ jnp.diag(belief.cov))
    # The covariance stays free of the data, so that a `vmap` over them still shares it.
    kept = jnp.where(loss <= _MAX_LOSS, 1, jnp.nan).astype(y.dtype)
    near = jnp.where(gap <= _MAX_GAP, kept, jnp.nan)
    belief = Belief(near * found.belief.mean, kept * found.belief.cov)
    return belief, near * value, near * found.innovation, spread


@_differentiate_as(_covariance_update)
def _update(belief: Belief, step: Step) -> tuple:
    """The fields of `Update`, and the innovation's factor."""
    (emission, y), (spread, gain, factor) = _kalman.seen(step), _observe(belief, step)
    # Householder reflections leave each column's sign open; the innovation's should not be.
    signs = jnp.where(jnp.diag(spread) < 0, -1, 1).astype(y.dtype)
    innovation = solve_triangular(spread, y - emission @ belief.mean, lower=True)
    mean = belief.mean + gain @ innovation
    log_det = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(spread))))
    log_likelihood = _kalman.log_density(innovation, log_det, step)
    if (precision := _kalman.fluctuation(step)) is not None:
        shrink = cholesky(jnp.eye(len(mean), dtype=y.dtype) + factor.T @ precision @ factor)
        factor = solve_triangular(shrink, factor.T, lower=True).T
        pull = precision @ mean
        mean = mean - factor @ (factor.T @ pull)
        log_likelihood -= jnp.sum(jnp.log(jnp.diag(shrink))) + mean @ pull / 2
    return _belief(mean, factor), log_likelihood, signs * innovation, spread * signs[None]


def update(belief: Belief, step: Step) -> Update:
    return Update(*_update(belief, step)[:3])


def _predicted_rows(belief: Belief, step: Step) -> Array:
    assert belief.factor is not None and step.transition_factor is not None
    return jnp.concatenate([step.transition @ belief.factor, step.transition_factor], axis=1)


@_differentiate_as(lambda _, *args: _kalman.predict(*args))
def predict(belief: Belief, step: Step) -> Belief:
    factor = triangularize(_predicted_rows(belief, step))
    return _belief(_kalman.next_mean(belief.mean, step), factor)


def _regress(filtered: Belief, step: Step) -> tuple[Array, Array]:
    """The gain of this state on the next, and a factor of the covariance that it leaves."""
    assert filtered.factor is not None
    rows = _predicted_rows(filtered, step)
    # A coordinate of the next state that the others determine would make the gain singular.
    # It tells nothing new, so noise can be added to it without changing the answer.
    scale = jnp.sqrt(_kalman.predicted_scale(filtered.cov, step))
    limits = jnp.finfo(rows.dtype)
    void = scale**2 * limits.eps <= limits.tiny
    scale = jnp.where(void, 1, scale)
    probe = limits.eps**0.75 * scale
    pivots = jnp.abs(jnp.diag(triangularize(jnp.concatenate([rows, jnp.diag(probe)], axis=1))))
    noise = jnp.diag(jnp.where(pivots < 30 * probe, scale, 0))
    spread, gain, rest = _split(jnp.concatenate([rows, noise], axis=1), filtered.factor)
    return solve_triangular(spread, gain.T, lower=True, trans="T").T, rest


@_differentiate_as(lambda _, *args: _kalman.retreat(*args))
def retreat(filtered: Belief, step: Step, later: Belief) -> tuple[Belief, Array]:
    assert later.factor is not None
    gain, rest = _regress(filtered, step)
    mean = filtered.mean + gain @ (later.mean - _kalman.next_mean(filtered.mean, step))
    factor = triangularize(jnp.concatenate([rest, gain @ later.factor], axis=1))
    return _belief(mean, factor), gain @ later.cov
