"""What inference returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int


class Filtered(eqx.Module):
    """The probability of each state given the observations so far, and log p(y)."""

    probabilities: Float[Array, "steps states"]
    log_likelihood: Float[Array, ""]


class Smoothed(eqx.Module):
    """The probability of each state given all observations, and log p(y).

    `transition_counts[..., i, j]` is the expected number of moves from state i to state j. It has
    the shape of the transition: summed over time if that is constant, and otherwise step by step.
    """

    probabilities: Float[Array, "steps states"]
    transition_counts: Float[Array, "*moves states states"]
    log_likelihood: Float[Array, ""]


class Path(eqx.Module):
    """The most probable sequence of states, and log p(states, y)."""

    states: Int[Array, " steps"]
    log_probability: Float[Array, ""]
