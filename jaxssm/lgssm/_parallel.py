"""The method "parallel": filtering and smoothing as associative scans of depth log(steps).

The elements are those of Särkkä and García-Fernández (2021).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxssm.lgssm import _chunks, _kalman, _sequential
from jaxssm.lgssm._kalman import Belief, Update
from jaxssm.lgssm._model import Filtered, Smoothed, Statistics
from jaxssm.lgssm._problem import Problem, Series, Step
from jaxssm.numerics import solve, symmetrize, take

Kernel = tuple[Array, Array, Array]  # G, g and C of the conditional N(G·h + g, C)

# A chunk holds this many covariance entries: enough to fill a device, and few enough to fit in it.
_ENTRIES = 2**24
_TOLERANCE = 1e-4  # of one step. Errors add up over the steps for which a state is remembered.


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


class _Sweeps(_sequential.Sweeps):
    """With `strict`, a step that the scan got wrong has a likelihood of NaN."""

    def __init__(self, problem: Problem, chunked: bool = False, strict: bool = False) -> None:
        steps, size = len(problem.y), max(problem.model.emission.shape[-2:])
        chunks = -(-steps * size**2 // _ENTRIES) if chunked else 1
        self.chunk, self.strict = -(-steps // chunks), strict
        self.form, self.steps, self.prior = _sequential.set_up(problem, False, self.chunk)

    def forward(
        self, belief: Belief, series: Series, keep: Callable[[Update], PyTree] = lambda kept: kept
    ) -> tuple[Belief, Any]:
        zero = jnp.zeros_like(belief.mean)
        identity = jnp.eye(len(zero), dtype=zero.dtype)

        def leave(entry: Series) -> Kernel:
            step = self.steps.at(entry)
            drift = zero if step.drift is None else step.drift
            onward = step.transition, drift, symmetrize(step.transition_cov)
            return optax.tree.where(step.linked, onward, (identity, zero, 0 * identity))

        def update(before: tuple, entry: Kernel, item: Series) -> Update:
            return _kalman.update(Belief(*_compose(before, entry)[1:]), self.steps.at(item))

        opening, exits = (0 * identity, belief.mean, belief.cov), jax.vmap(leave)(series)
        entries = jax.tree.map(
            lambda a, rest: jnp.concatenate([a[None], rest[:-1]]), opening, exits
        )
        singles = jax.vmap(lambda entry, item: _single(entry, self.steps.at(item)))(entries, series)
        filtered = lax.associative_scan(jax.vmap(_join), singles)[:3]
        before = tuple(jnp.roll(part, 1, 0) for part in filtered)
        found = jax.vmap(update)(before, entries, series)
        if self.strict:
            sound = _agree(found.belief, Belief(*filtered[1:]))
            found = found._replace(log_likelihood=jnp.where(sound, found.log_likelihood, jnp.nan))
        return Belief(*_compose(take(filtered, -1), take(exits, -1))[1:]), keep(found)

    def backward(self, later: Belief, filtered: Belief, series: Series) -> tuple[Belief, tuple]:
        kernel = jax.vmap(lambda own, item: _kalman.backward_kernel(own, self.steps.at(item)))
        kernels = kernel(filtered, series)
        end = _compose((jnp.zeros_like(later.cov), later.mean, later.cov), take(kernels, -1))
        closed = jax.tree.map(lambda rows, last: rows.at[-1].set(last), kernels, end)
        _, means, covs = lax.associative_scan(jax.vmap(_compose), closed, reverse=True)
        cross_covs = kernels[0] @ jnp.concatenate([covs[1:], later.cov[None]])
        return Belief(means[0], covs[0]), (means, covs, cross_covs)


def _agree(stepped: Belief, scanned: Belief) -> Bool[Array, ""]:
    """Whether one step of the plain filter from each belief gives the scan's next one."""
    variances = jnp.abs(jnp.diagonal(stepped.cov, axis1=1, axis2=2))
    sizes = jnp.sqrt(variances + jnp.mean(stepped.mean**2, axis=0, keepdims=True))
    # A state that is seen exactly has a variance of nothing but rounding.
    spreads = jnp.sqrt(variances + jnp.finfo(sizes.dtype).eps * sizes**2 / _TOLERANCE)
    means = jnp.abs(stepped.mean - scanned.mean) <= _TOLERANCE * sizes
    covs = jnp.abs(stepped.cov - scanned.cov) <= _TOLERANCE * spreads[:, None] * spreads[..., None]
    return means.all() & covs.all()


def is_trusted(problem: Problem) -> Bool[Array, ""]:
    return jnp.isfinite(_chunks.log_likelihood(_Sweeps(problem, chunked=True, strict=True)))


def updates(problem: Problem) -> Update:
    sweeps = _Sweeps(problem)
    return sweeps.forward(sweeps.prior, sweeps.steps.series)[1]


def log_likelihood(problem: Problem) -> Array:
    return _chunks.log_likelihood(_Sweeps(problem, chunked=True))


def filter(problem: Problem) -> Filtered:
    belief, terms, _ = updates(problem)
    return Filtered(belief.mean, belief.cov, jnp.sum(terms))


def smooth(problem: Problem) -> Smoothed:
    sweeps, (filtered, terms, _) = _Sweeps(problem), updates(problem)
    means, covs, cross_covs = sweeps.backward(sweeps.prior, filtered, sweeps.steps.series)[1]
    return Smoothed(means, covs, cross_covs[:-1], jnp.sum(terms))


def expected_statistics(problem: Problem) -> Statistics:
    return _chunks.expected_statistics(problem, _Sweeps(problem, chunked=True))
