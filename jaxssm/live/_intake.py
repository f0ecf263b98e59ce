"""From raw samples to ones that filters can take: near zero, and without jumps or holes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import dot, solve
from jaxssm.separation import FEWEST_TO_REPAIR

_LEVEL_SECONDS = 10  # Any shorter, and each blink would leave a trough behind it.
_FILL_SECONDS = _RECENT_SECONDS = 0.1
_STUCK_SECONDS, _STUCK_SAMPLES = 0.05, 8
_JUMP_SIZE, _JUMP_CONTRAST = 25, 8  # times the usual step, and times the recent ones
_NOISY, _MOST_RESTLESS = 4, 6
_WITH_PASSING = 8, 3  # times as much makes a jump and noise, if lesser ones are repaired anyway
_RIDGE = 1e-4


class Intake(NamedTuple):
    cov: Float[Array, "channels channels"]  # from which absent channels are filled in
    jump: Float[Array, " channels"]  # the least size of one
    sfreq: Float[Array, ""]
    loudest: Float[Array, " channels"]  # A channel whose steps stay larger has a faulty electrode.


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
    plain: Float[Array, " channels"]  # the last sample less its hum
    restless: Float[Array, " channels"]  # the size of its steps, over `loudest`
    noisy: Bool[Array, " channels"]


def design_intake(
    cov: np.ndarray, usual: np.ndarray, bursts: np.ndarray, sfreq: float, passing: bool
) -> Intake:
    """`usual` is the size of a step, and `bursts` that of the model's own loud sources' steps."""
    jump, noisy = np.multiply((_JUMP_SIZE, _NOISY), _WITH_PASSING if passing else 1)
    loudest = noisy * np.hypot(usual, bursts) if len(usual) > FEWEST_TO_REPAIR else np.inf * usual
    parts: tuple = cov + _RIDGE * np.diag(np.diag(cov)), jump * usual, np.float64(sfreq), loudest
    return Intake(*parts)


def start(model: Intake) -> Taken:
    zero, filling = jnp.zeros_like(model.jump), jnp.zeros_like(model.cov)
    none = zero * jnp.nan
    return Taken(zero, zero, zero > 0, none, zero, zero, zero, filling, none, zero, zero > 0)


def take(model: Intake, state: Taken, y: Array, hum: Float[Array, " channels"]) -> Taken:
    """`hum` is as predicted for this sample."""
    finite = jnp.isfinite(y)
    repeats = jnp.where(y == state.last, state.repeats + 1, jnp.where(finite, 0, state.repeats))
    present = finite & (repeats < jnp.maximum(_STUCK_SAMPLES, _STUCK_SECONDS * model.sfreq))
    plain = y - hum
    restless, noisy = _noisy(model, state, jnp.nan_to_num(jnp.abs(plain - state.plain), posinf=0))
    present &= ~noisy
    change = jnp.where(present, y - state.level - hum - state.rest, 0)

    limit = jnp.maximum(model.jump, _JUMP_CONTRAST * state.recent)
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
    history = last, repeats, seen, recent, filling, plain, restless, noisy
    return Taken(level + shift, rest - shift, present, *history)


def _noisy(model: Intake, state: Taken, steps: Array) -> tuple[Array, Array]:
    """One jump is not enough, nor is noise in many channels, which the others cannot fill."""
    steps = jnp.minimum(steps / model.loudest, _MOST_RESTLESS)
    restless = state.restless + (steps - state.restless) / (_RECENT_SECONDS * model.sfreq)
    noisy = restless > jnp.where(state.noisy, 0.5, 1)
    return restless, noisy & (noisy.sum() <= max(len(noisy) // 4, 1))


def _filling(cov: Array, present: Array) -> Array:
    among = jnp.where(present[:, None] & present[None], cov, jnp.diag(jnp.diag(cov)))
    return solve(among, jnp.where(present[:, None], cov, 0)).T
