"""Shift, split and merge, with the ratios that keep the posterior invariant."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxssm.bcg._renewal import Renewal, Times
from jaxssm.bcg._template import IntervalScores
from jaxssm.numerics import Scalar

Likelihood = IntervalScores | Callable[[Times], Float[Array, ""]] | None

_STEPS = (0.001, 0.4)  # the least and greatest scale of a shift, over the mean interval
_CONCENTRATION = 6  # of each part of a Dirichlet draw; whole, so that exponentials sum to it


class Point(NamedTuple):
    """Beats, with their log density in two parts: one term an interval, and all the rest."""

    times: Times
    terms: Float[Array, " capacity+1"]
    rest: Float[Array, ""]

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.terms.sum() + self.rest


class Target(eqx.Module):
    prior: Renewal
    duration: Scalar
    likelihood: Likelihood

    def at(self, times: Times) -> Point:
        terms, rest = self.prior._log_terms(times, self.duration), jnp.zeros((), times.dtype)
        if isinstance(self.likelihood, IntervalScores):
            terms += self.likelihood._log_terms(times)
        elif self.likelihood is not None:
            rest += self.likelihood(times)
        return Point(times, terms.astype(times.dtype), rest.astype(times.dtype))


def shift(key: PRNGKeyArray, target: Target, point: Point) -> tuple[Point, Float[Array, ""]]:
    """Move beats by symmetric steps of random scale. Also returns the share accepted.

    If the density is a sum over intervals, every other beat is tried at once, and then the others.
    """
    times = point.times
    slot, real = jnp.arange(len(times)), times < jnp.inf
    size, step, luck, choice = jax.random.uniform(key, (4, len(times)), times.dtype)
    scale = _STEPS[0] * jnp.exp(size * math.log(_STEPS[1] / _STEPS[0]))
    moved = times + target.prior.mean * scale * (2 * step - 1)
    if callable(target.likelihood):
        chosen = slot == jnp.floor(choice[0] * real.sum())
        trial = target.at(jnp.where(chosen, moved, times))
        accepted = jnp.log(luck[0]) < trial.log_density - point.log_density
        return optax.tree.where(accepted, trial, point), accepted.astype(times.dtype)

    def half(point: Point, parity: Array) -> tuple[Point, Array]:
        chosen = real & (slot % 2 == parity)
        trial = target.at(jnp.where(chosen, moved, point.times))
        change = trial.terms - point.terms
        accepted = chosen & (jnp.log(luck) < change[:-1] + change[1:])
        touched = jnp.pad(accepted, (0, 1)) | jnp.pad(accepted, (1, 0))
        terms = jnp.where(touched, trial.terms, point.terms)
        return Point(jnp.where(accepted, moved, point.times), terms, point.rest), accepted.sum()

    point, accepted = jax.lax.scan(half, point, jnp.arange(2))
    return point, (accepted.sum() / real.sum()).astype(times.dtype)


def jump(key: PRNGKeyArray, target: Target, point: Point) -> tuple[Point, Bool[Array, ""]]:
    """Split a beat in two or merge two in one, with equal chance. Also returns whether it did.

    The span between the untouched neighbours is divided anew by a Dirichlet draw. A split picks one
    of B beats and its reverse one of B pairs, so those chances cancel.
    """
    times = point.times
    draws = jax.random.uniform(key, (3, _CONCENTRATION + 1), times.dtype)
    coin, choice, luck = draws[:, 0]
    gammas = -jnp.log1p(-draws[:, 1:]).sum(axis=1)
    slot, count, splitting = jnp.arange(len(times)), jnp.sum(times < jnp.inf), coin < 0.5
    old = jnp.where(splitting, 1, 2)
    first = jnp.floor(choice * (count + 1 - old)).astype(int)
    fence = jnp.minimum(jnp.pad(times, (1, 2), constant_values=(0, jnp.inf)), target.duration)
    left, span = fence[first], fence[first + old + 1] - fence[first]
    before = jnp.diff(fence[first + jnp.arange(4)]) / span
    after = gammas.at[2].multiply(splitting)
    after /= after.sum()

    kept = jnp.pad(times, (0, 1), constant_values=jnp.inf)[slot + jnp.where(splitting, -1, 1)]
    proposal = jnp.where(slot < first, times, kept)
    proposal = jnp.where(slot == first, left + span * after[0], proposal)
    proposal = jnp.where(splitting & (slot == first + 1), left + span * (1 - after[2]), proposal)
    trial = target.at(proposal)
    split = _log_division(before[:2], span) - _log_division(after, span)
    merge = _log_division(before, span) - _log_division(after[:2], span)
    log_odds = jnp.where(splitting, split, merge)
    possible = jnp.where(splitting, count < len(times), count > 1)
    accepted = possible & (jnp.log(luck) < trial.log_density - point.log_density + log_odds)
    return optax.tree.where(accepted, trial, point), accepted


def _log_division(shares: Float[Array, " parts"], span: Array) -> Float[Array, ""]:
    """The log density of the beats that divide `span` into these shares: 1/span for each beat."""
    parts = len(shares)
    constant = math.lgamma(parts * _CONCENTRATION) - parts * math.lgamma(_CONCENTRATION)
    return constant + (_CONCENTRATION - 1) * jnp.log(shares).sum() - (parts - 1) * jnp.log(span)
