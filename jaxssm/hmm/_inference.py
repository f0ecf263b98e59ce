"""Exact inference on a whole sequence."""

from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxssm.hmm import _recursions
from jaxssm.hmm._checks import Method, check_chain, is_parallel
from jaxssm.hmm._recursions import Filtered, Path, Smoothed

Initial = Float[ArrayLike, " states"]
Transition = Float[ArrayLike, "states states"] | Float[ArrayLike, "steps-1 states states"]
LogEmissions = Float[ArrayLike, "steps states"]
Mask = Bool[ArrayLike, " steps"] | None


def log_likelihood(
    initial: Initial,
    transition: Transition,
    log_emissions: LogEmissions,
    mask: Mask = None,
    *,
    method: Method = "scan",
) -> Float[Array, ""]:
    """log p(y) = log Σ_s initial[s_0] · Π transition[s_t, s_t+1] · Π p(y_t | s_t).

    A probability of zero forbids that start or move, and the gradient by it is zero. Weights need
    not sum to one; the result is then their log normaliser. If no path is possible it is −∞.

    Args:
        initial: the probability of each state at the first step.
        transition: `[i, j]` is the probability of a move from state i to state j. With a leading
            axis it changes over time, and `transition[t]` leads from step t to step t + 1.
        log_emissions: log p(y_t | state), time first. −∞ rules a state out at that step.
        mask: True where observed. Masked rows may hold anything, NaN included.
        method: "scan" goes step by step. "parallel" is an associative scan for accelerators, whose
            depth is log(steps), and whose work is `states` times as much.

    Returns:
        The log-likelihood, in nats.

    Raises:
        ValueError: if the shapes disagree, a probability is negative, or a row that is not masked
            holds NaN. Under `jit` only shapes are checked.
        TypeError: if the mask is not boolean.
    """
    chain = check_chain(initial, transition, log_emissions, mask)
    return _recursions.log_likelihood(chain, is_parallel(method))


def filter(
    initial: Initial,
    transition: Transition,
    log_emissions: LogEmissions,
    mask: Mask = None,
    *,
    method: Method = "scan",
) -> Filtered:
    """The forward pass. The arguments and errors are those of `log_likelihood`.

    Returns:
        Each state's probability given the observations so far, and log p(y).
    """
    chain = check_chain(initial, transition, log_emissions, mask)
    return _recursions.filter(chain, is_parallel(method))


def smooth(
    initial: Initial,
    transition: Transition,
    log_emissions: LogEmissions,
    mask: Mask = None,
    *,
    method: Method = "scan",
) -> Smoothed:
    """The forward–backward pass. The arguments and errors are those of `log_likelihood`.

    Returns:
        Each state's probability given all observations, the expected moves, and log p(y). If no
            path is possible, the probabilities and counts are all zero.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxssm import hmm
        >>> y = jnp.array([0.1, -0.2, 1.6, 0.0, 3.1, 2.9])
        >>> log_emissions = -((y[:, None] - jnp.array([0.0, 3.0])) ** 2) / 2
        >>> sticky = jnp.array([[0.9, 0.1], [0.1, 0.9]])
        >>> found = hmm.smooth(jnp.array([0.5, 0.5]), sticky, log_emissions)
        >>> print(found.probabilities.argmax(axis=1))
        [0 0 0 0 1 1]
    """
    chain = check_chain(initial, transition, log_emissions, mask)
    return _recursions.smooth(chain, is_parallel(method))


def viterbi(
    initial: Initial,
    transition: Transition,
    log_emissions: LogEmissions,
    mask: Mask = None,
    *,
    method: Method = "scan",
) -> Path:
    """The most probable path. The arguments and errors are those of `log_likelihood`.

    Returns:
        Its states, and their log probability jointly with y.
    """
    chain = check_chain(initial, transition, log_emissions, mask)
    return _recursions.viterbi(chain, is_parallel(method))


def sample_path(
    key: PRNGKeyArray,
    initial: Initial,
    transition: Transition,
    log_emissions: LogEmissions,
    mask: Mask = None,
    *,
    method: Method = "scan",
) -> Int[Array, " steps"]:
    """Draw from the posterior. The other arguments and the errors are those of `log_likelihood`.

    For many draws use `jax.vmap` over keys; they then share one forward pass.

    Args:
        key: the source of randomness.

    Returns:
        The state at each step.
    """
    chain = check_chain(initial, transition, log_emissions, mask)
    return _recursions.sample_path(key, chain, is_parallel(method))
