"""What inference returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int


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
