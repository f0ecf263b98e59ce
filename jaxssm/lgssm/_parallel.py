"""The method "parallel": filtering and smoothing as associative scans of depth log(steps).

The elements are those of Särkkä and García-Fernández (2021).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxssm.lgssm import _kalman
from jaxssm.lgssm._kalman import Belief, Update
from jaxssm.lgssm._model import Filtered, Smoothed, Statistics
from jaxssm.lgssm._problem import Problem, Step, lay_out, statistics
from jaxssm.numerics import solve, symmetrize

Kernel = tuple[Array, Array, Array]  # G, g and C of the conditional N(G·h + g, C)


class _Stretch(NamedTuple):
    """Some steps, given the state h before them.

    Their last state is N(gain·h + offset, cov), and their data have a likelihood proportional to
    exp(pull·h - ½·hᵀ·precision·h).
    """

    gain: Float[Array, "states states"]
    offset: Float[Array, " states"]
    cov: Float[Array, "states states"]
    pull: Float[Array, " states"]
    precision: Float[Array, "states states"]


def _join(early: _Stretch, late: _Stretch) -> _Stretch:
    states = len(early.cov)
    shrink = jnp.eye(states, dtype=early.cov.dtype) + early.cov @ late.precision
    columns = [early.gain, early.cov, early.offset + early.cov @ late.pull]
    solved = solve(shrink, jnp.column_stack(columns))
    gain, cov, offset = solved[:, :states], solved[:, states:-1], solved[:, -1]
    return _Stretch(
        gain=late.gain @ gain,
        offset=late.gain @ offset + late.offset,
        cov=symmetrize(late.gain @ cov @ late.gain.T + late.cov),
        pull=early.pull + gain.T @ (late.pull - late.precision @ early.offset),
        precision=symmetrize(early.precision + gain.T @ late.precision @ early.gain),
    )


def _single(entry: Kernel, step: Step) -> _Stretch:
    transition, drift, noise = entry
    emission, y = _kalman.seen(step)
    gain, cov, white, _ = _kalman.condition(noise, step)
    view, residual = emission @ transition, y - emission @ drift
    white_view = white @ view
    evidence = white_view.T @ (white @ residual), white_view.T @ white_view
    stretch = _Stretch(transition - gain @ view, drift + gain @ residual, cov, *evidence)
    if (precision := _kalman.fluctuation(step)) is None:
        return stretch
    zero, identity = jnp.zeros_like(drift), jnp.eye(len(drift), dtype=drift.dtype)
    return _join(stretch, _Stretch(identity, zero, 0 * identity, zero, precision))


def _compose(inner: Kernel, outer: Kernel) -> Kernel:
    gain, offset, cov = outer
    return gain @ inner[0], gain @ inner[1] + offset, symmetrize(gain @ inner[2] @ gain.T + cov)


def updates(problem: Problem) -> Update:
    model, steps = problem.model, lay_out(problem)
    zero = jnp.zeros_like(model.initial_mean)
    identity = jnp.eye(len(zero), dtype=zero.dtype)

    def leave(entry: dict[str, Array]) -> Kernel:
        step = steps.at(entry)
        onward = step.transition, zero if step.drift is None else step.drift, step.transition_cov
        return optax.tree.where(step.linked, onward, (identity, zero, 0 * identity))

    opening = 0 * identity, model.initial_mean, model.initial_cov
    exits = jax.vmap(leave)(steps.series)
    entries = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest[:-1]]), opening, exits)
    singles = jax.vmap(lambda entry, item: _single(entry, steps.at(item)))(entries, steps.series)
    filtered = lax.associative_scan(jax.vmap(_join), singles)

    def update(before: tuple, entry: Kernel, item: dict[str, Array]) -> Update:
        return _kalman.update(Belief(*_compose(before, entry)[1:]), steps.at(item))

    before = tuple(jnp.roll(part, 1, 0) for part in filtered[:3])
    return jax.vmap(update)(before, entries, steps.series)


def log_likelihood(problem: Problem) -> Array:
    return jnp.sum(updates(problem).log_likelihood)


def filter(problem: Problem) -> Filtered:
    belief, terms, _ = updates(problem)
    return Filtered(belief.mean, belief.cov, jnp.sum(terms))


def smooth(problem: Problem) -> Smoothed:
    steps, (filtered, terms, _) = lay_out(problem), updates(problem)
    kernel = jax.vmap(lambda belief, item: _kalman.backward_kernel(belief, steps.at(item)))
    kernels = kernel(filtered, steps.series)
    _, means, covs = lax.associative_scan(jax.vmap(_compose), kernels, reverse=True)
    return Smoothed(means, covs, kernels[0][:-1] @ covs[1:], jnp.sum(terms))


def expected_statistics(problem: Problem) -> Statistics:
    smoothed = smooth(problem)
    inside = (jnp.arange(len(problem.y)) < problem.length)[:, None]
    return statistics(
        problem,
        jnp.where(inside, smoothed.means, 0),
        jnp.sum(jnp.where(inside[..., None], smoothed.covs, 0), axis=0),
        jnp.sum(smoothed.cross_covs, axis=0),
        smoothed.covs[0],
        smoothed.covs[problem.length - 1],
        smoothed.log_likelihood,
    )
