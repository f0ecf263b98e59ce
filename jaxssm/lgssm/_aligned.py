"""Cyclic reduction in float32, for precise sensors that see only some directions of the state.

Their precision is then so large that its rounding errors drown what is known of the other
directions. If the seen directions are the first coordinates, it stays in a corner of each matrix,
and a Cholesky factorisation does not mind the scale of a coordinate.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool

from jaxssm.lgssm import _cyclic
from jaxssm.lgssm._model import Statistics
from jaxssm.lgssm._problem import Problem
from jaxssm.lgssm._runs import Room

# A sensor is precise if the states' noise moves it by this many times its own variance.
_PRECISE = 10
# Turning rounds the model itself, which no residual shows. Beside its own noise, a state may be
# only so much larger than another, and a channel only so large beside what it alone tells.
_MAX_RANGE, _MAX_SIZE = 30, 300


def statistics(problem: Problem, room: Room | None) -> tuple[Statistics, Bool[Array, ""]]:
    """The E-step, and whether it can be trusted. The likelier coordinates are tried first."""
    model = problem.model
    if problem.y.dtype == jnp.float64 or len(model.emission) >= len(model.transition):
        found, _, trusted = _cyclic.expectation(problem, room)
        return found, trusted
    moved = jnp.sum(model.emission @ model.transition_cov * model.emission, axis=1)
    precise = jnp.any(moved > _PRECISE * jnp.diag(model.emission_cov))
    attempt = jax.jit(lambda turn: _attempt(problem, room, turn))

    def again(state: tuple) -> tuple:
        tries, *kept = state
        return tries + 1, *optax.tree.where(kept[1], tuple(kept), attempt(precise == (tries == 0)))

    start = jnp.int32(0), *optax.tree.zeros_like(attempt.eval_shape(precise))
    return lax.while_loop(lambda s: (s[0] < 2) & unvmap_any(~s[2]), again, start)[1:]


def _attempt(problem: Problem, room: Room | None, turn: Array) -> tuple[Statistics, Array]:
    model = problem.model
    scale = jnp.sqrt(jnp.diag(model.transition_cov))
    axes, seen = jnp.linalg.qr((model.emission * scale[None]).T, mode="complete")
    same = jnp.eye(len(scale), dtype=scale.dtype)
    into, back, emission = optax.tree.where(
        turn, (axes.T / scale[None], scale[:, None] * axes, seen.T), (same, same, model.emission)
    )
    fluctuations = {
        name: back.T @ getattr(model, name) @ back
        for name in ("transition_fluctuation", "emission_fluctuation")
        if getattr(model, name) is not None
    }
    model = model.replace(
        initial_mean=into @ model.initial_mean,
        initial_cov=into @ model.initial_cov @ into.T,
        transition=into @ model.transition @ back,
        transition_cov=into @ model.transition_cov @ into.T,
        emission=emission,
        **fluctuations,
    )
    drift = None if problem.drift is None else problem.drift @ into.T
    turned = dataclasses.replace(problem, model=model, drift=drift)
    found, _, trusted = _cyclic.expectation(turned, room)
    moments = {
        name: back @ getattr(found, name) @ back.T
        for name in ("second_moment", "cross_moment", "initial_moment", "final_moment")
    }
    sizes = jnp.sqrt(jnp.diag(moments["second_moment"])) / scale
    power = jnp.sum(problem.y**2, axis=0) / jnp.asarray(problem.length, scale.dtype)
    news = jnp.diag(seen) ** 2 + jnp.diag(model.emission_cov)
    harmless = (sizes.max() < _MAX_RANGE * sizes.min()) & jnp.all(power < _MAX_SIZE**2 * news)
    trusted &= harmless | ~turn
    return dataclasses.replace(found, means=found.means @ back.T, **moments), trusted
