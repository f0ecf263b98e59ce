"""From raw samples to ones that filters can take: near zero, and without jumps or holes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import dot, solve

_LEVEL_SECONDS = 10  # Any shorter, and each blink would leave a trough behind it.
_FILL_SECONDS = _RECENT_SECONDS = 0.1
_STUCK_SECONDS, _STUCK_SAMPLES = 0.05, 8
_JUMP_SIZE, _JUMP_CONTRAST = 25, 8  # times the usual step, and times the recent ones
_RIDGE = 1e-4


class Intake(NamedTuple):
    cov: Float[Array, "channels channels"]  # from which absent channels are filled in
    usual: Float[Array, " channels"]  # the size of a step
    sfreq: Float[Array, ""]


class Taken(NamedTuple):
    """A channel is about `level` + `rest` + its hum."""

    level: Float[Array, " channels"]
    rest: Float[Array, " channels"]
    present: Bool[Array, " channels"]
    last: Float[Array, " channels"]  # the last finite value
    repeats: Float[Array, " channels"]
    seen: Float[Array, " channels"]  # how many samples have been present
    recent: Float[Array, " channels"]  # the size of the latest steps
    filling: Float[Array, "channels channels"]  # from the present channels to all


def design_intake(cov: np.ndarray, usual: np.ndarray, sfreq: float) -> Intake:
    return Intake(cov + _RIDGE * np.diag(np.diag(cov)), usual, np.float64(sfreq))  # type: ignore[arg-type]


def start(model: Intake) -> Taken:
    zero = jnp.zeros_like(model.usual)
    return Taken(zero, zero, zero > 0, zero * jnp.nan, zero, zero, zero, jnp.zeros_like(model.cov))


def take(model: Intake, state: Taken, y: Array, hum: Float[Array, " channels"]) -> Taken:
    """`hum` is as predicted for this sample."""
    finite = jnp.isfinite(y)
    repeats = jnp.where(y == state.last, state.repeats + 1, jnp.where(finite, 0, state.repeats))
    present = finite & (repeats < jnp.maximum(_STUCK_SAMPLES, _STUCK_SECONDS * model.sfreq))
    change = jnp.where(present, y - state.level - hum - state.rest, 0)

    limit = jnp.maximum(_JUMP_SIZE * model.usual, _JUMP_CONTRAST * state.recent)
    jumped = (jnp.abs(change) > limit) | (state.seen == 0)
    # A jump counts as a moderate step, so that a lasting rise in size is soon believed.
    size = jnp.minimum(jnp.abs(change), limit)
    recent = state.recent + (size - state.recent) / (_RECENT_SECONDS * model.sfreq)
    level, change = state.level + jnp.where(jumped, change, 0), jnp.where(jumped, 0, change)

    same = jnp.all(present == state.present)
    filling = lax.cond(same, lambda: state.filling, lambda: _filling(model.cov, present))
    fade = state.rest / (_FILL_SECONDS * model.sfreq)
    rest = state.rest + jnp.where(present, change, dot(filling, change + fade) - fade)

    seen = jnp.minimum(state.seen + present, _LEVEL_SECONDS * model.sfreq)
    shift = jnp.where(present, rest / jnp.maximum(seen, model.sfreq), 0)
    last = jnp.where(finite, y, state.last)
    return Taken(level + shift, rest - shift, present, last, repeats, seen, recent, filling)


def _filling(cov: Array, present: Array) -> Array:
    among = jnp.where(present[:, None] & present[None], cov, jnp.diag(jnp.diag(cov)))
    return solve(among, jnp.where(present[:, None], cov, 0)).T
