"""A model and its data, in the one form that every method reads."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxssm.lgssm._model import LGSSM, Statistics
from jaxssm.numerics import cast

Series = dict[str, Array]  # some fields of `Step`, each with a time axis


class Problem(eqx.Module):
    """Offsets and inputs are folded in: `y` is less its offset, and zero where it is missing."""

    model: LGSSM
    y: Float[Array, "steps channels"]
    observed: Bool[Array, "steps channels"] | None
    drift: Float[Array, "steps states"] | None  # the offset on the way into each step
    length: int | Int[Array, ""]


class Step(NamedTuple):
    """One observation, and the transition that follows it."""

    y: Float[Array, " channels"]
    observed: Bool[Array, " channels"]
    linked: Bool[Array, ""]  # whether another step follows
    emission: Float[Array, "channels states"]
    emission_cov: Float[Array, "channels channels"]
    emission_fluctuation: Float[Array, "states states"] | None
    transition: Float[Array, "states states"]
    transition_cov: Float[Array, "states states"]
    transition_fluctuation: Float[Array, "states states"] | None
    drift: Float[Array, " states"] | None
    emission_factor: Float[Array, "channels channels"] | None = None
    transition_factor: Float[Array, "states states"] | None = None


class Steps(NamedTuple):
    """The fields of `Step`, split into those that all steps share and those with a time axis."""

    shared: dict[str, Array | None]
    series: Series

    def at(self, entry: dict[str, Array]) -> Step:
        return Step(**(self.shared | entry))  # type: ignore[arg-type]


def promote(model: LGSSM, *arrays: Array | None) -> tuple[LGSSM, jnp.dtype]:
    """The model in the floating type that it and the arrays have in common."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(float, *jax.tree.leaves((model, arrays)))
    dtype = jnp.dtype(jnp.float32) if dtype.itemsize < 4 else dtype
    return cast(model, dtype), dtype


def transform(matrix: Float[Array, "*steps m n"], rows: Float[Array, "steps n"]) -> Array:
    return jnp.einsum("tij,tj->ti" if matrix.ndim == 3 else "ij,tj->ti", matrix, rows)


def offsets(model: LGSSM, side: str, inputs: Array | None, steps: int) -> Array | None:
    """The offset plus the effect of the inputs at each step, for "transition" or "emission"."""
    offset, weights = getattr(model, f"{side}_offset"), getattr(model, f"{side}_input")
    total = None if offset is None else jnp.broadcast_to(offset, (steps, offset.shape[-1]))
    if weights is not None and inputs is not None:
        driven = transform(weights, inputs.astype(weights.dtype))
        total = driven if total is None else total + driven
    return total


def pose(
    model: LGSSM, y: Array, mask: Array | None, inputs: Array | None, length: Array | None = None
) -> Problem:
    model, dtype = promote(model, y, inputs)
    y = jnp.asarray(y, dtype)
    steps = len(y)
    if (offset := offsets(model, "emission", inputs, steps)) is not None:
        y = y - offset
    observed = None
    if mask is not None:
        observed = jnp.broadcast_to(jnp.reshape(mask, (steps, -1)), y.shape)
        y = jnp.where(observed, y, 0)
    if length is not None:
        length = length.astype(jnp.int32)
        y = jnp.where(jnp.arange(steps)[:, None] < length, y, 0)
    drift = offsets(model, "transition", inputs, steps)
    return Problem(model, y, observed, drift, steps if length is None else length)


def lay_out(problem: Problem, multiple: int = 1) -> Steps:
    """The problem step by step, padded with idle steps to a multiple of `multiple`."""
    model, steps = problem.model, len(problem.y)
    shared: dict[str, Array | None] = {"drift": None}
    series = {"y": problem.y}
    for name in Step._fields:
        if name in model.time_varying:
            value = getattr(model, name)
            series[name] = jnp.roll(value, -1, 0) if name.startswith("transition") else value
        elif hasattr(model, name):
            shared[name] = getattr(model, name)
    if problem.drift is not None:
        series["drift"] = jnp.roll(problem.drift, -1, 0)
    observed = problem.observed
    series["observed"] = jnp.ones(problem.y.shape, bool) if observed is None else observed
    if padding := -steps % multiple:
        series = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[:1], padding, 0)]), series)
    time = jnp.arange(steps + padding, dtype=jnp.int32)
    series["observed"] &= (time < problem.length)[:, None]
    series["linked"] = time < problem.length - 1
    return Steps(shared, series)


def statistics(
    problem: Problem,
    means: Array,
    total_cov: Array,
    cross_cov: Array,
    first_cov: Array,
    last_cov: Array,
    log_likelihood: Array,
) -> Statistics:
    """Moments about zero, from the means (zero on padding) and the summed covariances."""
    first, last = means[0], means[problem.length - 1]
    return Statistics(
        means=means,
        second_moment=total_cov + means.T @ means,
        cross_moment=cross_cov + means.T @ following(means),
        initial_moment=first_cov + jnp.outer(first, first),
        final_moment=last_cov + jnp.outer(last, last),
        log_likelihood=log_likelihood,
    )


def following(rows: Array) -> Array:
    return jnp.pad(rows[1:], ((0, 1), (0, 0)))
