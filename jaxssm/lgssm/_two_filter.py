"""The smoother for a model whose predictions can become exact, as those of an ARMA process do.

Rauch, Tung and Striebel's inverts each predicted covariance, and on its way back it magnifies what
rounding has left of one that is singular. This one filters backwards too, and joins the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _chunks, _kalman, _sequential
from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._links import root_of
from jaxssm.lgssm._model import Smoothed, Statistics
from jaxssm.lgssm._problem import Problem, Series, lay_out
from jaxssm.lgssm._stretches import SHARES, Stretch, cross_cov, join, leaving, reach, revise, single
from jaxssm.numerics import detached, take


def is_needed(problem: Problem) -> Bool[Array, ""]:
    """Whether inverting a prediction could cost half of the digits.

    Predictions are sharpest from a known first state, and with every channel seen.
    """
    problem, states = detached(problem), len(problem.model.initial_mean)
    steps = lay_out(problem)

    def advance(carry: tuple[Array, Array], entry: Series) -> tuple[tuple[Array, Array], None]:
        step = steps.at(entry | {"observed": jnp.ones_like(entry["observed"])})
        known = _kalman.condition(carry[0], step)[1]
        # Before any noise has come to an exact channel, there is nothing to condition on.
        both = jnp.where(jnp.isnan(known).any(), carry[0], known), carry[1]
        seen, unseen = (step.transition @ x @ step.transition.T + step.transition_cov for x in both)
        return (seen, unseen), None

    zero = jnp.zeros_like(problem.model.initial_cov)
    seen, unseen = lax.scan(advance, (zero, zero), take(steps.series, slice(2 * states)))[0]
    # A state that no noise reaches shrinks with its own scale, which does no harm.
    sizes = jnp.diag(unseen)
    white = root_of(seen + jnp.diag(sizes == 0).astype(zero.dtype)).white
    loss = sizes * jnp.sum(white**2, axis=0)
    return ~jnp.all(loss < float(jnp.finfo(loss.dtype).eps) ** -0.5)


class Later(NamedTuple):
    """The step after those in hand."""

    entry: Series
    rest: Stretch  # the steps after it
    shrink: Float[Array, "states states"]


class Sweeps(_sequential.Sweeps):
    def __init__(self, problem: Problem, roots: bool, chunked: bool = False) -> None:
        super().__init__(problem, roots, chunked)
        self.slack = jnp.diag(SHARES[0] * reach(detached(problem)))

    @property
    def ending(self) -> Later:
        idle, zero = take(self.steps.series, 0), jnp.zeros_like(self.slack)
        idle["observed"], idle["linked"] = jnp.zeros_like(idle["observed"]), jnp.array(False)
        identity = jnp.eye(len(zero), dtype=zero.dtype)
        return Later(idle, Stretch(zero, zero[0], zero, zero[0], zero), identity)

    def backward(self, later: Later, filtered: Belief, series: Series) -> tuple[Later, tuple]:
        def body(later: Later, item: tuple[Series, Belief]) -> tuple[Later, tuple]:
            entry, own = item
            step = single(leaving(self.steps.at(entry)), self.steps.at(later.entry), self.slack)
            rest = join(step, later.rest)
            found, shrink = revise(own, rest, self.slack)
            cross = cross_cov(own, step, later.shrink, self.slack)
            return Later(entry, rest, shrink), (found.mean, found.cov, cross)

        return lax.scan(body, later, (series, filtered), reverse=True)

    def smooth(self) -> Smoothed:
        filtered, terms, _ = self.forward(self.prior, self.steps.series)[1]
        means, covs, cross_covs = self.backward(self.ending, filtered, self.steps.series)[1]
        return Smoothed(means, covs, cross_covs[:-1], jnp.sum(terms))


def smooth(problem: Problem, roots: bool) -> Smoothed:
    return Sweeps(problem, roots).smooth()


def expected_statistics(problem: Problem, roots: bool) -> Statistics:
    return _chunks.expected_statistics(problem, Sweeps(problem, roots, chunked=True))
