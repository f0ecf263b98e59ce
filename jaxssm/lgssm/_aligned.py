"""The coordinates that cyclic reduction runs in, and the measure of its error in float32.

Precise sensors add so much precision that its rounding errors drown what is known of the directions
that they do not see. If the seen directions are the first coordinates, it stays in a corner of each
matrix, and a Cholesky factorisation does not mind the scale of a coordinate.

A residual measures only the means. So a result in doubt is found again in slightly stretched
coordinates, where every rounding differs, and stands only if the two agree.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from equinox.internal import unvmap_all, unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _cyclic
from jaxssm.lgssm._links import root_of
from jaxssm.lgssm._model import Statistics
from jaxssm.lgssm._problem import Problem
from jaxssm.lgssm._runs import Room
from jaxssm.lgssm._system import system_of
from jaxssm.numerics import detached, serial

Flag = Bool[Array, ""]

# A sensor is precise if the states' noise moves it by this many times its own variance.
_PRECISE = 10
# Turning rounds the model. Beside its own noise, a state may safely be so much larger than another.
_SAFE_RANGE = 30
# A channel's size beside its noise. Past the second, rounding biases every likelihood alike.
_SAFE_SIZE, _MAX_SIZE = 1e4, 1e5
_AGREEMENT = 1e-3
_MOMENTS = "second_moment", "cross_moment", "initial_moment", "final_moment"

_power_of_two = functools.partial(lax.reduce_precision, exponent_bits=8, mantissa_bits=0)


def statistics(problem: Problem, room: Room | None) -> tuple[Statistics, Flag]:
    """The E-step, and whether it can be trusted. The likelier coordinates are tried first."""
    if problem.y.dtype == jnp.float64:
        once = expectation(problem, room)
        return once.statistics, once.trusted
    precise, size = _sensors(problem)
    steps = jnp.asarray(problem.length, size.dtype)
    # Turning can hide that a covariance is nearly singular, but not undo what it costs.
    loss = system_of(problem.model).loss
    safe = (size < _SAFE_SIZE) & (loss < _cyclic.SAFE_LOSS)
    most = jnp.where(unvmap_all((size < _MAX_SIZE) & jnp.isfinite(loss)), 4, 0)

    @jax.jit
    def attempt(turn: Flag, stretch: Flag) -> tuple[Statistics, Flag, Flag]:
        found = _attempt(problem, room, turn, stretch)
        return found.statistics, found.trusted, found.sure

    def again(state: tuple) -> tuple:
        tries, before, done = state
        second = tries % 2 == 1
        found, trusted, sure = attempt(precise == (tries < 2), second)
        agreed = lax.cond(second, lambda: _agree(found, before, steps), lambda: jnp.array(False))
        trusted &= agreed | (sure & safe)
        return tries + 1, optax.tree.where(done | agreed, before, found), done | trusted

    start = jnp.int32(0), *optax.tree.zeros_like(attempt.eval_shape(precise, precise)[:2])
    return lax.while_loop(lambda s: (s[0] < most) & unvmap_any(~s[2]), again, start)[1:]


def expectation(problem: Problem, room: Room | None = None) -> _cyclic.Expectation:
    """The E-step, in the coordinates that keep the most digits."""
    return _attempt(problem, room, _sensors(detached(problem))[0], jnp.array(False))


def _sensors(problem: Problem) -> tuple[Flag, Float[Array, ""]]:
    """Whether any is precise, and the greatest size of a channel beside its noise."""
    model, noise = problem.model, jnp.diag(problem.model.emission_cov)
    moved = jnp.sum(model.emission @ model.transition_cov * model.emission, axis=1)
    squares = jnp.sum(problem.y**2, axis=0) / jnp.asarray(problem.length, noise.dtype)
    return jnp.any(moved > _PRECISE * noise), jnp.sqrt(jnp.max(squares / noise))


def _attempt(problem: Problem, room: Room | None, turn: Flag, stretch: Flag) -> _cyclic.Expectation:
    """The E-step, found in other coordinates and given in the problem's own."""
    fixed, dtype = detached(problem.model), problem.y.dtype
    scale = _power_of_two(jnp.sqrt(jnp.diag(fixed.transition_cov)))
    stretches = jnp.where(stretch, np.linspace(1.03, 1.27, len(scale), dtype=dtype), 1)
    view = root_of(fixed.emission_cov).white @ (fixed.emission * scale[None]) * stretches[None]
    axes = jnp.where(turn, _axes(view, gaps=bool(room)), np.eye(len(scale), dtype=dtype))
    into, turned = axes.T / (scale * stretches)[None], stretches[:, None] * axes
    back = scale[:, None] * turned

    def recast(problem: Problem) -> Problem:
        model = problem.model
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
            emission=_fine_product(model.emission * scale[None], turned),
            **fluctuations,
        )
        drift = None if problem.drift is None else problem.drift @ into.T
        return dataclasses.replace(problem, model=model, drift=drift)

    found, score, trusted, sure, blur = _cyclic.expectation(recast(problem), room)
    moments = {name: back @ getattr(found, name) @ back.T for name in _MOMENTS}
    sizes = jnp.sqrt(jnp.diag(moments["second_moment"])) / scale
    sure &= ~turn | (sizes.max() < _SAFE_RANGE * sizes.min())
    found = dataclasses.replace(found, means=found.means @ back.T, **moments)
    return _cyclic.Expectation(found, lambda other: score(recast(other)), trusted, sure, blur)


@serial
def _axes(view: Float[Array, "channels states"], *, gaps: bool) -> Float[Array, "states states"]:
    """From the best seen direction to the worst.

    With gaps they follow the channels, so the first ones keep their corner without the others.
    """
    if gaps:
        return jnp.linalg.qr(view.T, mode="complete")[0]
    view = jnp.where(jnp.isfinite(view), view, 0)
    return jnp.linalg.svd(view, full_matrices=len(view) < view.shape[1])[2].T


def _fine_product(left: Float[Array, "m n"], right: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """With eight more bits where terms cancel, as the products of the leading bits are exact.

    Where channels repeat each other, rounding would pass for a view of one more direction.
    """

    def leading(matrix: Array, axis: int) -> Array:
        largest = jnp.max(jnp.abs(matrix), axis=axis, keepdims=True)
        unit = _power_of_two(jnp.where(largest > 0, largest, 1)) / 256
        return jnp.round(matrix / unit) * unit

    first, second = leading(left, 1), leading(right, 0)
    return first @ second + (first @ (right - second) + (left - first) @ right)


def _agree(one: Statistics, other: Statistics, steps: Float[Array, ""]) -> Flag:
    """Beside the size of each state, and for the likelihood in nats a step."""
    squares = jnp.diag(one.second_moment)
    gaps = [
        jnp.abs(one.log_likelihood - other.log_likelihood) / steps,
        jnp.sqrt(jnp.max(jnp.sum((one.means - other.means) ** 2, axis=0) / squares)),
    ]
    for name in _MOMENTS:
        sizes = jnp.sqrt(squares if name == "cross_moment" else jnp.diag(getattr(one, name)))
        gap = jnp.abs(getattr(one, name) - getattr(other, name))
        gaps.append(jnp.max(gap / jnp.outer(sizes, sizes)))
    return jnp.all(jnp.stack(gaps) < _AGREEMENT)
