"""Embedded clustering: an ascent of the free energy that never falls."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxssm.dcm._group import Group, GroupState, summarize
from jaxssm.dcm._linear import Beliefs, Expansion, Hyperparameters, expand, infer, update
from jaxssm.dcm._mixture import Mixture, Population
from jaxssm.dcm._subject import Subject, check_subject
from jaxssm.numerics import Fit, climb, compiled, restate, take

_LOOKAHEAD = 6  # iterations on the linear model
_WINDOW = 4
_TOLERANCE = 5e-3  # for each subject and iteration


class _Ascent(NamedTuple):
    expansions: Expansion
    hyper: Hyperparameters
    beliefs: Beliefs
    strides: Float[Array, " subjects"]  # the share of its step that each subject takes
    reach: Float[Array, ""]  # and that the mixture takes


def fit_group(
    population: Population,
    subjects: Subject,
    start: GroupState | None = None,
    *,
    max_iterations: int = 100,
) -> Fit[Group]:
    """Fit all subjects and their clusters together. The objective is the complete free energy.

    Each iteration solves the linearised model, and steps towards its solution. A subject whose step
    loses free energy, or makes its dynamics explode, stays where it was and shortens its next.
    So the free energy never falls.

    Args:
        population: the prior.
        subjects: from `stack`.
        start: from `regroup` or an earlier fit. Default: one cluster, at the prior mean.
        max_iterations: the most steps.
    """
    if subjects.y.ndim != 3 or max_iterations < 1:
        raise ValueError(
            "Give subjects from dcm.stack, and a positive max_iterations; got y of shape "
            f"{subjects.y.shape}, and {max_iterations}."
        )
    check_subject(subjects)
    population = population.as_arrays(subjects.y.dtype)
    start = _at_rest(population, subjects) if start is None else start
    return _ascend(population, subjects, start, max_iterations)


def refine_group(
    population: Population, subjects: Subject, group: Group, *, max_iterations: int = 100
) -> Fit[Group]:
    """Go on from a converged fit, with the part of the gradient that Gauss–Newton omits.

    That part, which passes through the Jacobian, is slight for one subject. But it adds up over a
    group, and without it the clusters' means are biased. It is computed once, at `group`.
    """
    start = _tilted(population.as_arrays(subjects.y.dtype), subjects, group)
    return fit_group(population, subjects, start, max_iterations=max_iterations)


@compiled
def _at_rest(population: Population, subjects: Subject) -> GroupState:
    (count, _, regions), free = subjects.y.shape, len(population.prior.variances)
    zeros = functools.partial(jnp.zeros, dtype=subjects.y.dtype)
    counts = zeros(population.capacity).at[0].set(count)
    mixture = Mixture.around(population, counts, zeros((len(counts), population.connections)))
    shapes = (free,), (free,), (regions, free, free), (regions, free), (regions,), ()
    blank = Expansion(*(zeros((count, *shape)) for shape in shapes))
    return GroupState(blank, Hyperparameters(mixture, zeros((count, regions))))


@compiled
def _tilted(population: Population, subjects: Subject, group: Group) -> GroupState:
    def doubt(point: Array, subject: Subject, cov: Array, noise_variances: Array) -> Array:
        """What the uncertainty takes from the expected log-likelihood."""
        grams = expand(population, subject, point, point).grams
        return -jnp.sum(jnp.tensordot(grams, cov, 2) / noise_variances) / 2

    (expansions, hyper), deviations = group.state, jnp.sqrt(population.prior.variances)
    covs = group.covs / jnp.outer(deviations, deviations)[None]
    each = expansions.point, subjects, covs, group.noise_variances
    tilts = lax.map(lambda one: jax.grad(doubt)(*one), each)  # Together they would take gigabytes.
    return GroupState(expansions._replace(tilt=jnp.where(jnp.isfinite(tilts), tilts, 0)), hyper)


@compiled
def _ascend(
    population: Population, subjects: Subject, start: GroupState, max_iterations: int
) -> Fit[Group]:
    expansions, hyper = start

    def propose(state: _Ascent) -> tuple[Array, Hyperparameters]:
        """New points, and new values for what the subjects share."""

        def look(carry: tuple, _: None) -> tuple[tuple, None]:
            hyper = update(population, state.expansions, *carry)
            return (hyper, infer(population, state.expansions, hyper)[0]), None

        (ahead, beliefs), _ = lax.scan(look, (state.hyper, state.beliefs), length=_LOOKAHEAD)
        bold = optax.tree.add_scale(state.hyper, state.reach, optax.tree.sub(ahead, state.hyper))
        own = state.beliefs.drift
        step = state.strides[:, None] * own + state.reach * (beliefs.drift - own)
        return state.expansions.point + step, bold

    def advance(fit: Fit[_Ascent]) -> tuple[_Ascent, Array, Array]:
        state, done = fit.params, fit.iterations
        points, bold = lax.cond(done > 0, propose, lambda s: (s.expansions.point, s.hyper), state)
        trial = jax.vmap(expand, (None, 0, 0, 0))(population, subjects, points, expansions.tilt)
        old = optax.tree.where(done > 0, state.expansions, trial)
        # The second offer changes nothing that the subjects share, so it cannot lose.
        offers = jax.tree.map(lambda *pair: jnp.stack(pair), bold, state.hyper)
        values, moved, beliefs = lax.map(lambda h: _choose(population, old, trial, h), offers)
        best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf, neginf=-jnp.inf))
        value, moved, beliefs, hyper = take((values, moved, beliefs, offers), best)
        state = _Ascent(
            expansions=jax.vmap(optax.tree.where)(moved, trial, old),
            hyper=hyper,
            beliefs=beliefs,
            strides=jnp.minimum(state.strides * jnp.where(moved, 2, 1 / 3), 1),
            reach=jnp.minimum(state.reach * jnp.where(best == 0, 2, 1 / 3), 1),
        )
        gain = value - fit.trace[jnp.maximum(done - _WINDOW, 0)]
        return state, value, (done >= _WINDOW) & (gain < _WINDOW * _TOLERANCE * len(points))

    beliefs = optax.tree.zeros_like(jax.eval_shape(infer, population, expansions, hyper)[0])
    strides = jnp.full_like(expansions.freedom, 0.5)
    first = _Ascent(expansions, hyper, beliefs, strides, strides[0])
    found = climb(advance, first, max_iterations, strides.dtype)
    end = found.params
    return restate(found, summarize(population, end.expansions, end.hyper, end.beliefs))


def _choose(
    population: Population, old: Expansion, trial: Expansion, hyper: Hyperparameters
) -> tuple[Array, Array, Beliefs]:
    """The free energy if each subject takes the better of its points; who moved; their beliefs."""
    both = jax.tree.map(lambda *pair: jnp.stack(pair), old, trial)
    beliefs, rest = jax.vmap(infer, (None, 0, None), (0, None))(population, both, hyper)
    before, after = beliefs.anchored
    moved = jnp.isfinite(after) & (after >= before)
    chosen = jax.tree.map(lambda x: jax.vmap(jnp.where)(moved, x[1], x[0]), beliefs)
    return jnp.where(moved, after, before).sum() + rest, moved, chosen
