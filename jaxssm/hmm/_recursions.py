"""The recursions, wholly in logarithms.

Rescaled probabilities would be cheaper, but they lose a state that falls 87 nats behind (in
float32), and with zero transitions that state may be the only way to explain what comes later.
"""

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


def _forward(chain: Chain) -> tuple[Float[Array, ""], Float[Array, "steps states"]]:
    """log p(y), and each step's log filtered probabilities up to a constant."""

    @jax.checkpoint  # The gradient then stores a vector for each step, not a matrix.
    def step(belief: Array, inputs: tuple[Array | None, Array]) -> tuple[Array, _Pair]:
        move, emission = inputs
        belief, offset = _center(_log_sum(belief[:, None] + chain.transition_at(move)) + emission)
        return belief, (belief, offset)

    first, offset = _center(chain.initial + chain.emissions[0])
    last, (beliefs, offsets) = lax.scan(step, first, (chain.moves, chain.emissions[1:]))
    return offset + jnp.sum(offsets) + _log_sum(last), jnp.concatenate([first[None], beliefs])


@jax.jit
def log_likelihood(chain: Chain) -> Float[Array, ""]:
    return _forward(chain)[0]


@jax.jit
def filter(chain: Chain) -> Filtered:
    value, beliefs = _forward(chain)
    weights = jnp.exp(beliefs)
    total = jnp.sum(weights, axis=1, keepdims=True)
    return Filtered(weights / jnp.where(total == 0, 1, total), value)


@jax.jit
def smooth(chain: Chain) -> Smoothed:
    # A factor's expected count is the derivative of log p(y) by its logarithm.
    value, counts = jax.value_and_grad(log_likelihood)(chain)
    return Smoothed(counts.emissions, counts.transition, value)


@jax.jit
def viterbi(chain: Chain) -> Path:
    def ahead(best: Array, inputs: tuple[Array | None, Array]) -> tuple[Array, _Pair]:
        move, emission = inputs
        scores = best[:, None] + chain.transition_at(move)
        best, offset = _center(jnp.max(scores, axis=0) + emission)
        return best, (jnp.argmax(scores, axis=0), offset)

    def back(state: Array, sources: Array) -> tuple[Array, Array]:
        return sources[state], sources[state]

    first = chain.initial + chain.emissions[0]
    best, trail = lax.scan(ahead, first, (chain.moves, chain.emissions[1:]))
    sources, offsets = trail
    last = jnp.argmax(best)
    _, states = lax.scan(back, last, sources, reverse=True)
    return Path(jnp.append(states, last), jnp.sum(offsets) + jnp.max(best))


@jax.jit
def sample_path(key: PRNGKeyArray, chain: Chain) -> Array:
    def back(state: Array, inputs: tuple[Array | None, Array]) -> tuple[Array, Array]:
        move, perturbed = inputs
        state = jnp.argmax(perturbed + chain.transition_at(move)[:, state])
        return state, state

    _, beliefs = _forward(chain)
    perturbed = beliefs + jax.random.gumbel(key, beliefs.shape, beliefs.dtype)
    last = jnp.argmax(perturbed[-1])
    _, states = lax.scan(back, last, (chain.moves, perturbed[:-1]), reverse=True)
    return jnp.append(states, last)
