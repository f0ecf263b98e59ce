"""The methods "scan" and "sqrt": the Kalman recursions under `lax.scan`."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, PyTree

from jaxssm.lgssm import _chunks, _kalman, _roots
from jaxssm.lgssm._kalman import Belief, Update
from jaxssm.lgssm._model import Filtered, Smoothed, Statistics
from jaxssm.lgssm._problem import Problem, Series, Steps, lay_out
from jaxssm.numerics import psd_factor, symmetrize, take

# Up to this many covariance entries are simply stored. Past it, a chunk has √steps.
_STORED_ENTRIES = 2**17


def set_up(problem: Problem, roots: bool, multiple: int = 1) -> tuple[ModuleType, Steps, Belief]:
    """`_roots` or `_kalman`, with the problem's steps and prior in the form that it takes."""
    steps = lay_out(problem, multiple)
    prior = Belief(problem.model.initial_mean, symmetrize(problem.model.initial_cov))
    if not roots:
        return _kalman, steps, prior
    for side in ("transition", "emission"):
        if (cov := steps.shared.get(f"{side}_cov")) is not None:
            steps.shared[f"{side}_factor"] = psd_factor(lax.stop_gradient(cov))
        else:
            covs = lax.stop_gradient(steps.series[f"{side}_cov"])
            steps.series[f"{side}_factor"] = jax.vmap(psd_factor)(covs)
    return _roots, steps, _roots.with_factor(prior)


class Sweeps:
    """The two passes over any stretch of a problem."""

    def __init__(self, problem: Problem, roots: bool, chunked: bool = False) -> None:
        steps, states = len(problem.y), len(problem.model.initial_mean)
        chunked = chunked and steps * states**2 > _STORED_ENTRIES
        self.chunk = math.isqrt(steps - 1) + 1 if chunked else steps
        self.form, self.steps, self.prior = set_up(problem, roots, self.chunk)

    @property
    def ending(self) -> Any:
        """What follows the last step. That is linked to nothing, so any belief will do."""
        return self.prior

    def forward(
        self, belief: Belief, series: Series, keep: Callable[[Update], PyTree] = lambda kept: kept
    ) -> tuple[Belief, Any]:
        def body(belief: Belief, entry: Series) -> tuple[Belief, PyTree]:
            step = self.steps.at(entry)
            updated = self.form.update(belief, step)
            predicted = self.form.predict(updated.belief, step)
            return optax.tree.where(step.linked, predicted, updated.belief), keep(updated)

        return lax.scan(body, belief, series)

    def backward(self, later: Any, filtered: Belief, series: Series) -> tuple[Any, tuple]:
        """What the chunk before needs; and each step's mean, covariance and cross-covariance."""

        def body(later: Belief, item: tuple[Series, Belief]) -> tuple[Belief, tuple]:
            step, own = self.steps.at(item[0]), item[1]
            smoothed, cross_cov = self.form.retreat(own, step, later)
            smoothed = optax.tree.where(step.linked, smoothed, own)
            return smoothed, (smoothed.mean, smoothed.cov, cross_cov)

        return lax.scan(body, later, (series, filtered), reverse=True)


def updates(problem: Problem, roots: bool) -> Update:
    """Every step's filtered belief, log-likelihood and innovation."""
    sweeps = Sweeps(problem, roots)
    return sweeps.forward(sweeps.prior, sweeps.steps.series)[1]


def log_likelihood(problem: Problem, roots: bool) -> Array:
    return _chunks.log_likelihood(Sweeps(problem, roots, chunked=True))


def filter(problem: Problem, roots: bool) -> Filtered:
    belief, terms, _ = updates(problem, roots)
    return Filtered(belief.mean, belief.cov, jnp.sum(terms))


def smooth(problem: Problem, roots: bool) -> Smoothed:
    sweeps = Sweeps(problem, roots)
    last, (filtered, terms, _) = sweeps.forward(sweeps.prior, sweeps.steps.series)

    # The smoothed moments overwrite the filtered ones, which halves the memory to be touched.
    # Each is read after the write before it: otherwise XLA may copy them all at every step.
    def body(carry: tuple, item: tuple[Array, Series]) -> tuple[tuple, Array]:
        (own, later, stored), (t, entry) = carry, item
        smoothed, cross_cov = sweeps.form.retreat(own, sweeps.steps.at(entry), later)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=t, axis=0)
        stored = jax.tree.map(put, stored, smoothed)
        own = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, t - 1, 0, False), stored)
        return (own, smoothed, stored), cross_cov

    items = jnp.arange(len(terms), dtype=jnp.uint32), sweeps.steps.series
    items = jax.tree.map(lambda rows: rows[:-1], items)
    ending = take(filtered, max(len(terms) - 2, 0)), last, filtered
    (_, _, smoothed), cross_covs = lax.scan(body, ending, items, reverse=True)
    return Smoothed(smoothed.mean, smoothed.cov, cross_covs, jnp.sum(terms))


def expected_statistics(problem: Problem, roots: bool) -> Statistics:
    return _chunks.expected_statistics(problem, Sweeps(problem, roots, chunked=True))
