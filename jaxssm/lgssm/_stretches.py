"""Stretches of steps that can be joined in any order, for filtering and smoothing.

They are the elements of Särkkä and García-Fernández (2021). Theirs start from a state that is known
exactly, which fails if the next observation then has no noise, or if an unstable state has none. So
here each starts from a state with some covariance, the slack, which it then takes back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxssm.lgssm import _kalman
from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._problem import Problem, Step
from jaxssm.numerics import solve, symmetrize

Kernel = tuple[Array, Array, Array]  # G, g and C of the conditional N(G·h + g, C)

# Slacks, beside each state's reach. All give the same result, but for rounding.
SHARES = 1e-2, 1, 1e2, 1e-4, 1e4
_UNREACHED = 1e-2


class Stretch(NamedTuple):
    """Some steps, given that the state before them is N(h, slack).

    Their last state is N(gain·h + offset, cov + slack), and their data have a likelihood
    proportional to exp(pull·h - ½·hᵀ·precision·h).
    """

    gain: Float[Array, "states states"]
    offset: Float[Array, " states"]
    cov: Float[Array, "states states"]
    pull: Float[Array, " states"]
    precision: Float[Array, "states states"]


def join(early: Stretch, late: Stretch) -> Stretch:
    states = len(early.cov)
    shrink = jnp.eye(states, dtype=early.cov.dtype) + early.cov @ late.precision
    columns = [early.gain, early.cov, early.offset + early.cov @ late.pull]
    solved = solve(shrink, jnp.column_stack(columns))
    gain, cov, offset = solved[:, :states], solved[:, states:-1], solved[:, -1]
    return Stretch(
        gain=late.gain @ gain,
        offset=late.gain @ offset + late.offset,
        cov=symmetrize(late.gain @ cov @ late.gain.T + late.cov),
        pull=early.pull + gain.T @ (late.pull - late.precision @ early.offset),
        precision=symmetrize(early.precision + gain.T @ late.precision @ early.gain),
    )


def reach(problem: Problem) -> Float[Array, " states"]:
    """Each state's variance once the noise has come to it, or else a share of its first."""
    model, steps = problem.model, len(problem.y)

    def spread(cov: Array, time: Array) -> tuple[Array, None]:
        moves = model.transition, model.transition_cov
        transition, noise = (x[time] if x.ndim == 3 else x for x in moves)
        return transition @ cov @ transition.T + noise, None

    times = jnp.arange(1, min(len(model.initial_mean) + 1, steps), dtype=jnp.int32)
    found = jnp.diag(lax.scan(spread, jnp.zeros_like(model.initial_cov), times)[0])
    return jnp.where(found > 0, found, _UNREACHED * jnp.diag(model.initial_cov))


def single(entry: Kernel, step: Step, slack: Array) -> Stretch:
    transition, drift, noise = entry
    noise += symmetrize(transition @ slack @ transition.T)
    emission, y = _kalman.seen(step)
    gain, cov, white, _ = _kalman.condition(noise, step)
    view, residual = emission @ transition, y - emission @ drift
    white_view = white @ view
    evidence = white_view.T @ (white @ residual), white_view.T @ white_view
    stretch = Stretch(transition - gain @ view, drift + gain @ residual, cov, *evidence)
    if (precision := _kalman.fluctuation(step)) is not None:
        zero, identity = jnp.zeros_like(drift), jnp.eye(len(drift), dtype=drift.dtype)
        stretch = join(stretch, Stretch(identity, zero, 0 * identity, zero, precision))
    return stretch._replace(cov=stretch.cov - slack)


def leaving(step: Step) -> Kernel:
    """From a step's state to the next, which past the end is the same."""
    identity = jnp.eye(len(step.transition), dtype=step.y.dtype)
    drift = 0 * identity[0] if step.drift is None else step.drift
    onward = step.transition, drift, symmetrize(step.transition_cov)
    return optax.tree.where(step.linked, onward, (identity, 0 * identity[0], 0 * identity))


def revise(filtered: Belief, rest: Stretch, slack: Array) -> tuple[Belief, Array]:
    """A belief given the rest of the data too, and the factor by which its covariance shrank.

    Unlike a smoother's gain, this inverts no covariance, so a state may be known exactly.
    """
    identity = jnp.eye(len(slack), dtype=slack.dtype)
    columns = [identity - rest.precision @ slack, rest.pull - rest.precision @ filtered.mean]
    solved = solve(identity + rest.precision @ (filtered.cov - slack), jnp.column_stack(columns))
    moved = filtered.cov @ solved
    return Belief(filtered.mean + moved[:, -1], symmetrize(moved[:, :-1])), solved[:, :-1]


def cross_cov(filtered: Belief, next_step: Stretch, shrink: Array, slack: Array) -> Array:
    """With the next state: given that one's observation, and then shrunk as its covariance was."""
    identity = jnp.eye(len(slack), dtype=slack.dtype)
    rest = solve(identity + next_step.precision @ (filtered.cov - slack), next_step.gain.T)
    return filtered.cov @ rest @ shrink
