"""The recursions, wholly in logarithms.

Rescaled probabilities would be cheaper, but they lose a state that falls 87 nats behind (in
float32), and with zero transitions that state may be the only way to explain what comes later.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxssm.numerics import cast

_Pair = tuple[Array, Array]


class Filtered(eqx.Module):
    """What `filter` gives.

    Attributes:
        probabilities: of each state, given the observations so far.
        log_likelihood: log p(y).
    """

    probabilities: Float[Array, "steps states"]
    log_likelihood: Float[Array, ""]


class Smoothed(eqx.Module):
    """What `smooth` gives.

    Attributes:
        probabilities: of each state, given all observations.
        transition_counts: `[..., i, j]` is the expected number of moves from state i to state j. It
            has the shape of the transition: summed over time if that is constant, and otherwise
            step by step.
        log_likelihood: log p(y).
    """

    probabilities: Float[Array, "steps states"]
    transition_counts: Float[Array, "*moves states states"]
    log_likelihood: Float[Array, ""]


class Path(eqx.Module):
    """What `viterbi` gives.

    Attributes:
        states: the most probable sequence of states.
        log_probability: log p(states, y).
    """

    states: Int[Array, " steps"]
    log_probability: Float[Array, ""]


class Chain(NamedTuple):
    """The logarithms of a chain's factors; −∞ forbids."""

    initial: Float[Array, " states"]
    transition: Float[Array, "*moves states states"]
    emissions: Float[Array, "steps states"]

    @property
    def moves(self) -> Float[Array, "moves states states"] | None:
        """The transitions to scan over, or None where one serves every step."""
        return self.transition if self.transition.ndim == 3 else None

    def transition_at(self, move: Array | None) -> Float[Array, "states states"]:
        return self.transition if move is None else move


def safe_log(weights: Array) -> Array:
    """The logarithm, with a zero derivative where it is −∞."""
    zero = weights == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, weights)))


@jax.jit
def to_chain(
    initial: Array, transition: Array, log_emissions: Array, mask: Bool[Array, " steps"] | None
) -> Chain:
    dtype = jnp.result_type(initial, transition, log_emissions, float)
    if mask is not None:
        log_emissions = jnp.where(mask[:, None], log_emissions, 0)
    initial, transition, log_emissions = cast((initial, transition, log_emissions), dtype)
    return Chain(safe_log(initial), safe_log(transition), log_emissions)


def _peak(logs: Array) -> Array:
    peak = lax.stop_gradient(jnp.max(logs, axis=0, keepdims=True))
    return jnp.where(jnp.isneginf(peak), 0, peak)


def _log_sum(logs: Array) -> Array:
    """log Σ exp over the first axis. Unlike `logsumexp`, all −∞ leaves its gradient finite."""
    peak = _peak(logs)
    return safe_log(jnp.sum(jnp.exp(logs - peak), axis=0)) + peak[0]


def _center(logs: Array) -> tuple[Array, Array]:
    peak = _peak(logs)
    return logs - peak, peak[0]


def _prefixes(chain: Chain, total: Callable[[Array], Array]) -> _Pair:
    """By an associative scan: each step's centred weights, and what the last was shifted by.

    `total` sums or maximises over the first axis. A stretch of steps is a matrix from the state
    before it to its last.
    """

    def centered(matrix: Array, offset: Array) -> _Pair:
        peak = _peak(matrix.ravel())[0]
        return matrix - peak, offset + peak

    def join(early: _Pair, late: _Pair) -> _Pair:
        return centered(total(early[0].T[:, :, None] + late[0][:, None]), early[1] + late[1])

    steps, states = chain.emissions.shape
    moves = jnp.broadcast_to(chain.transition, (steps - 1, states, states))
    entries = jnp.concatenate([jnp.broadcast_to(chain.initial, (1, states, states)), moves])
    singles = jax.vmap(centered)(entries + chain.emissions[:, None], jnp.zeros(steps, moves.dtype))
    matrices, offsets = lax.associative_scan(jax.vmap(join), singles)
    return matrices[:, 0], offsets[-1]


def _trace_back(chain: Chain, weights: Float[Array, "steps states"]) -> Int[Array, " steps"]:
    """By an associative scan: the best last state, and the best way into each state after."""
    moves = chain.transition if chain.transition.ndim == 3 else chain.transition[None]
    sources = jnp.argmax(weights[:-1, :, None] + moves, axis=1)
    last = jnp.full((1, weights.shape[1]), jnp.argmax(weights[-1]))
    follow = jax.vmap(lambda later, earlier: earlier[later])
    return lax.associative_scan(follow, jnp.concatenate([sources, last]), reverse=True)[:, 0]


def _forward(chain: Chain, parallel: bool) -> tuple[Float[Array, ""], Float[Array, "steps states"]]:
    """log p(y), and each step's log filtered probabilities up to a constant."""
    if parallel:
        beliefs, offset = _prefixes(chain, _log_sum)
        return offset + _log_sum(beliefs[-1]), beliefs

    @jax.checkpoint  # The gradient then stores a vector for each step, not a matrix.
    def step(belief: Array, inputs: tuple[Array | None, Array]) -> tuple[Array, _Pair]:
        move, emission = inputs
        belief, offset = _center(_log_sum(belief[:, None] + chain.transition_at(move)) + emission)
        return belief, (belief, offset)

    first, offset = _center(chain.initial + chain.emissions[0])
    last, (beliefs, offsets) = lax.scan(step, first, (chain.moves, chain.emissions[1:]))
    return offset + jnp.sum(offsets) + _log_sum(last), jnp.concatenate([first[None], beliefs])


@jax.jit(static_argnames="parallel")
def log_likelihood(chain: Chain, parallel: bool) -> Float[Array, ""]:
    return _forward(chain, parallel)[0]


@jax.jit(static_argnames="parallel")
def filter(chain: Chain, parallel: bool) -> Filtered:
    value, beliefs = _forward(chain, parallel)
    weights = jnp.exp(beliefs)
    total = jnp.sum(weights, axis=1, keepdims=True)
    return Filtered(weights / jnp.where(total == 0, 1, total), value)


@jax.jit(static_argnames="parallel")
def smooth(chain: Chain, parallel: bool) -> Smoothed:
    # A factor's expected count is the derivative of log p(y) by its logarithm.
    value, counts = jax.value_and_grad(log_likelihood)(chain, parallel)
    return Smoothed(counts.emissions, counts.transition, value)


@jax.jit(static_argnames="parallel")
def viterbi(chain: Chain, parallel: bool) -> Path:
    # The path is scored afresh: the derivative of a maximum is NaN if XLA rounds it two ways.
    states = _best_path(lax.stop_gradient(chain), parallel)
    time = jnp.arange(len(states))
    index = (time[:-1],) * (chain.moves is not None) + (states[:-1], states[1:])
    terms = chain.emissions[time, states] + jnp.append(
        chain.initial[states[0]], chain.transition[index]
    )
    return Path(states, jnp.sum(terms))


def _best_path(chain: Chain, parallel: bool) -> Int[Array, " steps"]:
    if parallel:
        return _trace_back(chain, _prefixes(chain, lambda scores: jnp.max(scores, axis=0))[0])

    def ahead(best: Array, inputs: tuple[Array | None, Array]) -> _Pair:
        move, emission = inputs
        scores = best[:, None] + chain.transition_at(move)
        return _center(jnp.max(scores, axis=0) + emission)[0], jnp.argmax(scores, axis=0)

    def back(state: Array, sources: Array) -> _Pair:
        return sources[state], sources[state]

    first = chain.initial + chain.emissions[0]
    best, sources = lax.scan(ahead, first, (chain.moves, chain.emissions[1:]))
    last = jnp.argmax(best)
    return jnp.append(lax.scan(back, last, sources, reverse=True)[1], last)


@jax.jit(static_argnames="parallel")
def sample_path(key: PRNGKeyArray, chain: Chain, parallel: bool) -> Array:
    def back(state: Array, inputs: tuple[Array | None, Array]) -> tuple[Array, Array]:
        move, perturbed = inputs
        state = jnp.argmax(perturbed + chain.transition_at(move)[:, state])
        return state, state

    _, beliefs = _forward(chain, parallel)
    perturbed = beliefs + jax.random.gumbel(key, beliefs.shape, beliefs.dtype)
    if parallel:
        return _trace_back(chain, perturbed)
    last = jnp.argmax(perturbed[-1])
    _, states = lax.scan(back, last, (chain.moves, perturbed[:-1]), reverse=True)
    return jnp.append(states, last)
