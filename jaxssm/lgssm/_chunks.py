"""The likelihood and the E-step of any filter, in chunks, so that few covariances are stored."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._model import Statistics
from jaxssm.lgssm._problem import Problem, Series, statistics

if TYPE_CHECKING:
    from jaxssm.lgssm._sequential import Sweeps


def chunks_of(sweeps: "Sweeps") -> Series:
    return {k: v.reshape(-1, sweeps.chunk, *v.shape[1:]) for k, v in sweeps.steps.series.items()}


def log_likelihood(sweeps: "Sweeps") -> Array:
    def chunk(belief: Belief, series: Series) -> tuple[Belief, Array]:
        belief, terms = sweeps.forward(belief, series, lambda update: update.log_likelihood)
        return belief, jnp.sum(terms)

    if sweeps.chunk == len(sweeps.steps.series["y"]):
        return chunk(sweeps.prior, sweeps.steps.series)[1]
    return jnp.sum(lax.scan(jax.checkpoint(chunk), sweeps.prior, chunks_of(sweeps))[1])


def expected_statistics(problem: Problem, sweeps: "Sweeps") -> Statistics:
    """One belief is kept for each chunk, and the backward pass filters that chunk again."""
    chunks, zero = chunks_of(sweeps), jnp.zeros_like(sweeps.prior.cov)

    def mark(belief: Belief, series: Series) -> tuple[Belief, Belief]:
        return sweeps.forward(belief, series, lambda _: None)[0], belief

    def chunk(carry: tuple, item: tuple[Belief, Series]) -> tuple[tuple, tuple]:
        (later, head, cross), (start, series) = carry, item
        end, (filtered, terms, _) = sweeps.forward(start, series)
        later, (means, covs, cross_covs) = sweeps.backward(later, filtered, series)
        linked = series["linked"][:, None, None]
        head += jnp.sum(jnp.where(linked, covs, 0), axis=0)
        cross += jnp.sum(jnp.where(linked, cross_covs, 0), axis=0)
        return (later, head, cross), (means, jnp.sum(terms), covs[0], end.cov)

    starts = jax.tree.map(lambda part: part[None], sweeps.prior)
    if len(chunks["y"]) > 1:
        starts = lax.scan(mark, sweeps.prior, chunks)[1]
    ending, items = (sweeps.ending, zero, zero), (starts, chunks)
    (_, head, cross), (means, terms, firsts, ends) = lax.scan(chunk, ending, items, reverse=True)
    means = means.reshape(-1, len(zero))[: len(problem.y)]
    means = jnp.where(jnp.arange(len(means))[:, None] < problem.length, means, 0)
    return statistics(problem, means, head + ends[-1], cross, firsts[0], ends[-1], jnp.sum(terms))
