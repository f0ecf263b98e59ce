"""The E-step for sequences that share a constant transition."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.hmm._recursions import Chain, Smoothed, safe_log, smooth

_FEW_STATES = 8


def expected_uses(
    initial: Float[Array, " states"],
    transition: Float[Array, "states states"],
    log_emissions: Float[Array, "rows states"],
    mask: Bool[Array, "sequences steps"],
    parallel: bool,
) -> tuple[Array, Array, Array, Float[Array, "rows states"]]:
    """log p(y), and the expected starts, moves, and uses of each state at each observed step."""
    observed = mask.reshape(-1, 1)
    rows = jnp.where(observed, log_emissions, 0).reshape(*mask.shape, -1)
    found = expected_counts(initial, transition, rows, parallel)
    uses = observed * found.probabilities.reshape(log_emissions.shape)
    used = mask.any(axis=1).astype(rows.dtype)
    moves = jnp.tensordot(used, found.transition_counts, 1)
    return used @ found.log_likelihood, used @ found.probabilities[:, 0], moves, uses


def normalized(counts: Array, fallback: Array) -> Array:
    total = counts.sum(axis=-1, keepdims=True)
    visited = total > jnp.finfo(counts.dtype).tiny ** 0.5
    return jnp.where(visited, counts / jnp.where(visited, total, 1), fallback)


def expected_counts(
    initial: Float[Array, " states"],
    transition: Float[Array, "states states"],
    log_emissions: Float[Array, "sequences steps states"],
    parallel: bool = False,
) -> Smoothed:
    """`smooth` of each sequence, several times faster where no transition is near zero.

    Any state is then one move from the most probable, so nothing that underflows can matter later,
    and the recursions need no logarithms.
    """

    def in_logarithms(rows: Array) -> Smoothed:
        return smooth(Chain(safe_log(initial), safe_log(transition), rows), parallel)

    if parallel:
        return jax.vmap(in_logarithms)(log_emissions)
    dense = transition.min() > jnp.finfo(transition.dtype).tiny ** (1 / 3)
    rescaled = functools.partial(_rescaled, initial, transition)
    return lax.cond(dense, jax.vmap(rescaled), jax.vmap(in_logarithms), log_emissions)


def _sweep(transition: Array, emissions: Array, reverse: bool) -> Float[Array, "steps states"]:
    """The weight that reaches each step from those before it, up to a factor."""

    def step(reach: Array, emission: Array) -> tuple[Array, Array]:
        belief = reach * emission
        return jnp.sum(belief[:, None] * transition, axis=0) / jnp.sum(belief), reach

    return lax.scan(step, jnp.ones_like(emissions[0]), emissions, reverse=reverse)[1]


def _across(operation: Any, table: Float[Array, "steps states"]) -> Float[Array, "steps 1"]:
    """Reduce over the states. XLA is slow at this on short rows, so those are written out."""
    if table.shape[1] > _FEW_STATES:
        return operation.reduce(table, axis=1, keepdims=True)
    return functools.reduce(operation, table.T)[:, None]


def _rescaled(initial: Array, transition: Array, log_emissions: Array) -> Smoothed:
    logs = log_emissions.at[0].add(safe_log(initial))
    peaks = _across(jnp.maximum, logs)
    emissions = jnp.exp(logs - peaks)
    forward = _sweep(transition, emissions, reverse=False) * emissions
    backward = _sweep(transition.T, emissions, reverse=True)
    totals = _across(jnp.add, forward)
    filtered = forward / totals
    agreement = _across(jnp.add, filtered * backward)
    arrivals = emissions * backward / (totals * agreement)
    return Smoothed(
        probabilities=filtered * backward / agreement,
        transition_counts=transition * (filtered[:-1].T @ arrivals[1:]),
        log_likelihood=jnp.sum(jnp.log(totals) + peaks),
    )
