"""From raw samples to their steps from one to the next, which have no offsets, gaps or holes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import brief_stage, eigh, staged, whitener
from jaxssm.numerics.signals import Timeline, ratio, robust_sd, steps_of

HUM_PERIOD = 0.1  # seconds: a whole number of cycles of both 50 and 60 Hz
_FILL_ITERATIONS, _RIDGE, _AT_ONCE = 8, 1e-5, 2048


class Sensors(NamedTuple):
    """What is known of the channels. All else in the model is for y / scale."""

    scale: Float[Array, " channels"]
    cov: Float[Array, "channels channels"]  # from which a missing channel is predicted
    empty: Float[Array, "channels channels"]  # projects on the directions that hold no signal


class Steps(NamedTuple):
    values: Float[Array, "channels size"]  # (y[t] − y[t − 1]) / scale, and zero in a gap
    seen: Float[Array, " size"]  # 1 where some channel has both of those samples
    present: Float[Array, " size"]  # 1 where some channel has y[t]
    taken: Float[Array, " size"]  # the power of the artefacts that were subtracted

    def less(self, artefacts: Array) -> "Steps":
        taken = steps_of(artefacts) * self.seen
        return self._replace(values=self.values - taken, taken=jnp.sum(taken**2, axis=0))


def _changes(y: Array, mask: Array, lag: int) -> tuple[Array, Array]:
    y, both = jnp.where(mask, y, 0), mask[lag:] & mask[:-lag]
    return jnp.where(both, y[lag:] - y[:-lag], 0).T, both.T


@brief_stage
def measure_sensors(y: Array, mask: Bool[Array, "steps channels"], sfreq: float) -> Sensors:
    lag = min(max(round(HUM_PERIOD * sfreq), 1), len(y) // 4)
    slow, both = (x[:, :: max(lag // 4, 1)] for x in _changes(y, mask, lag))
    scale = robust_sd(slow, both & (slow != 0))
    scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))

    def cov(changes: Array, both: Array) -> Array:
        whole = jnp.all(both | ~both.any(axis=1, keepdims=True), axis=0)
        changes = changes / scale[:, None] * jnp.where(whole, 1, 1e-3).astype(y.dtype)
        products = changes @ changes.T
        return ratio(products, jnp.trace(products))

    total = cov(slow, both) + cov(*_changes(y, mask, 1))
    values, vectors = eigh(total)
    empty = vectors * (values <= max(1e-9, 10 * jnp.finfo(y.dtype).eps) * values[-1])
    return Sensors(scale, total, empty @ empty.T)


@staged
def take_steps(sensors: Sensors, y: Array, mask: Array, sfreq: float) -> Steps:
    values, both = _changes(y, mask, 1)
    values, seen = values / sensors.scale[:, None], both.any(axis=0)
    values = filled(sensors.cov, values, ~both & seen)
    spare = Timeline.of(sfreq, len(y)).size - len(y)
    return Steps(
        jnp.pad(values, ((0, 0), (1, spare))),
        jnp.pad(seen, (1, spare)).astype(y.dtype),
        jnp.pad(mask.any(axis=1), (0, spare)).astype(y.dtype),
        jnp.zeros(len(y) + spare, y.dtype),
    )


def filled(cov: Array, values: Array, holes: Bool[Array, "channels steps"]) -> Array:
    """With each hole's mean given the other channels at that step."""
    root = whitener(cov + _RIDGE * jnp.eye(len(cov), dtype=cov.dtype) / len(cov))[0]
    precision, size = functools.partial(jnp.matmul, root.T @ root), min(_AT_ONCE, values.shape[1])

    def fill(n: Array, whole: Array) -> Array:
        x, gone = (lax.dynamic_slice_in_dim(each, n * size, size, 1) for each in (values, holes))
        new = lax.cond(gone.any(), lambda: likeliest(precision, x, gone, 0), lambda: x)
        return lax.dynamic_update_slice_in_dim(whole, new, n * size, 1)

    return lax.fori_loop(0, -(-values.shape[1] // size), fill, values)


def likeliest(precision: Callable, values: Array, holes: Array, axis: int | None) -> Array:
    """The values in the holes that a Gaussian prefers, by conjugate gradients along `axis`."""
    least = jnp.finfo(values.dtype).eps

    def improve(state: tuple, _: None) -> tuple[tuple, None]:
        x, rest, direction, power = state
        image, power = holes * precision(direction), jnp.where(power > least * first, power, 0)
        step = ratio(power, jnp.sum(direction * image, axis))
        rest = rest - step * image
        new = jnp.sum(rest**2, axis)
        return (x + step * direction, rest, rest + ratio(new, power) * direction, new), None

    rest = -(holes * precision(values))
    first = jnp.sum(rest**2, axis)
    return lax.scan(improve, (values, rest, rest, first), length=_FILL_ITERATIONS)[0][0]
