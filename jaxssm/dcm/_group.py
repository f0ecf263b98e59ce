"""Embedded clustering: an ascent that never falls, and new starts for it."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxssm.dcm._linear import Beliefs, Expansion, Hyperparameters, expand, infer, update
from jaxssm.dcm._mixture import Mixture, Population, moments
from jaxssm.dcm._subject import Subject
from jaxssm.numerics import Fit, Status, compiled, iterate, solve, tree_where
from jaxssm.numerics._status import RUNNING

_LOOKAHEAD, _SEARCH = 6, 150  # iterations on the linear model
_WINDOW = 4
_TOLERANCE = 5e-3  # for each subject and iteration


class GroupState(NamedTuple):
    """Where an ascent can start. What it holds is not public."""

    expansions: Expansion
    hyper: Hyperparameters


class Group(eqx.Module):
    """The posterior of a group. `Prior.parameters` turns its coordinates into parameters.

    Attributes:
        responsibilities: the probability of each subject's being in each cluster.
        means: of each subject's coordinates.
        covs: of the same, over all clusters.
        centres: the mean coordinates of each cluster, with zeros for the haemodynamics.
        centre_covs: their uncertainty.
        spreads: the covariance of the subjects within each cluster.
        noise_variances: the inverse of each mean noise precision.
        state: for `regroup`, or to go on with `fit_group`.
    """

    responsibilities: Float[Array, "subjects clusters"]
    means: Float[Array, "subjects free"]
    covs: Float[Array, "subjects free free"]
    centres: Float[Array, "clusters free"]
    centre_covs: Float[Array, "clusters free free"]
    spreads: Float[Array, "clusters free free"]
    noise_variances: Float[Array, "subjects regions"]
    state: GroupState


class _Ascent(NamedTuple):
    expansions: Expansion
    hyper: Hyperparameters
    beliefs: Beliefs
    strides: Float[Array, " subjects"]  # the share of its step that each subject takes
    reach: Float[Array, ""]  # and that the mixture takes
    trace: Float[Array, " max_iterations"]
    iterations: Array
    status: Array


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
    subjects.check()
    population = _as_arrays(population, subjects.y.dtype)
    start = _at_rest(population, subjects) if start is None else start
    return _ascend(population, subjects, *start, max_iterations)


def refine_group(
    population: Population, subjects: Subject, group: Group, *, max_iterations: int = 100
) -> Fit[Group]:
    """Go on from a converged fit, with the part of the gradient that Gauss–Newton omits.

    That part, which passes through the Jacobian, is slight for one subject. But it adds up over a
    group, and without it the clusters' means are biased. It is computed once, at `group`.
    """
    start = _tilted(_as_arrays(population, subjects.y.dtype), subjects, group)
    return fit_group(population, subjects, start, max_iterations=max_iterations)


def regroup(
    key: PRNGKeyArray, population: Population, state: GroupState, clusters: ArrayLike
) -> Fit[GroupState]:
    """A restart: deal the subjects into some clusters, and solve the linearised model.

    Clusters that are not needed empty themselves. Nothing is integrated, so it is cheap to try
    many keys, by `jax.vmap` if need be, and to pass the best to `fit_group`.
    """
    population = _as_arrays(population, state.expansions.point.dtype)
    return _regroup(
        key, population, state, np.asarray(clusters) if isinstance(clusters, int) else clusters
    )


def _as_arrays(population: Population, dtype: np.dtype) -> Population:
    """Python's numbers would be compiled in."""
    return jax.tree.map(
        lambda leaf: (leaf if eqx.is_array(leaf) else np.asarray(leaf)).astype(dtype), population
    )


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
    tilts = jax.vmap(jax.grad(doubt))(expansions.point, subjects, covs, group.noise_variances)
    return GroupState(expansions._replace(tilt=jnp.where(jnp.isfinite(tilts), tilts, 0)), hyper)


@compiled
def _ascend(
    population: Population,
    subjects: Subject,
    expansions: Expansion,
    hyper: Hyperparameters,
    max_iterations: int,
) -> Fit[Group]:
    def propose(state: _Ascent) -> tuple[Array, Hyperparameters]:
        """New points, and new values for what the subjects share."""

        def look(carry: tuple, _: None) -> tuple[tuple, None]:
            hyper = update(population, state.expansions, *carry)
            return (hyper, infer(population, state.expansions, hyper)[0]), None

        (ahead, beliefs), _ = lax.scan(look, (state.hyper, state.beliefs), length=_LOOKAHEAD)
        bold = jax.tree.map(lambda a, b: a + state.reach * (b - a), state.hyper, ahead)
        own = state.beliefs.drift
        step = state.strides[:, None] * own + state.reach * (beliefs.drift - own)
        return state.expansions.point + step, bold

    def advance(state: _Ascent) -> _Ascent:
        points, bold = lax.cond(
            state.iterations > 0, propose, lambda s: (s.expansions.point, s.hyper), state
        )
        trial = jax.vmap(expand, (None, 0, 0, 0))(population, subjects, points, expansions.tilt)
        old = tree_where(state.iterations > 0, state.expansions, trial)
        # The second offer changes nothing that the subjects share, so it cannot lose.
        offers = jax.tree.map(lambda *pair: jnp.stack(pair), bold, state.hyper)
        values, moved, beliefs = lax.map(lambda h: _choose(population, old, trial, h), offers)
        best = jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf, neginf=-jnp.inf))
        value, moved, beliefs, hyper = jax.tree.map(
            lambda leaf: leaf[best], (values, moved, beliefs, offers)
        )
        done, iterations = state.iterations, state.iterations + 1
        trace = jnp.where(jnp.arange(max_iterations) < done, state.trace, value)
        gain = value - trace[jnp.maximum(done - _WINDOW, 0)]
        settled = (done >= _WINDOW) & (gain < _WINDOW * _TOLERANCE * len(points))
        status = jnp.select(
            [~jnp.isfinite(value), settled, iterations >= max_iterations],
            [int(Status.NON_FINITE), int(Status.CONVERGED), int(Status.ITERATION_LIMIT)],
            RUNNING,
        ).astype(jnp.int32)
        return _Ascent(
            expansions=jax.vmap(tree_where)(moved, trial, old),
            hyper=hyper,
            beliefs=beliefs,
            strides=jnp.minimum(state.strides * jnp.where(moved, 2, 1 / 3), 1),
            reach=jnp.minimum(state.reach * jnp.where(best == 0, 2, 1 / 3), 1),
            trace=trace,
            iterations=iterations,
            status=status,
        )

    beliefs = jax.tree.map(jnp.zeros_like, jax.eval_shape(infer, population, expansions, hyper)[0])
    strides = jnp.full_like(expansions.freedom, 0.5)
    trace, zero = jnp.full(max_iterations, -jnp.inf, strides.dtype), jnp.int32(0)
    first = _Ascent(expansions, hyper, beliefs, strides, strides[0], trace, zero, zero + RUNNING)
    end = lax.while_loop(lambda state: state.status == RUNNING, advance, first)
    group = _summarise(population, end.expansions, end.hyper, end.beliefs)
    return Fit(group, end.trace[-1], end.trace, end.iterations, end.status)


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


@compiled
def _regroup(
    key: Array, population: Population, state: GroupState, clusters: ArrayLike
) -> Fit[GroupState]:
    expansions = state.expansions

    def step(hyper: Hyperparameters) -> tuple[Array, Hyperparameters]:
        beliefs, rest = infer(population, expansions, hyper)
        return beliefs.free_energy.sum() + rest, update(population, expansions, hyper, beliefs)

    points = expansions.point[:, : population.connections]
    labels = _deal(key, points, population.capacity, jnp.minimum(clusters, population.offered))
    dealt = jax.nn.one_hot(labels, population.capacity, dtype=points.dtype, axis=0)
    counts = dealt.sum(axis=1)
    mixture = Mixture.around(population, counts, dealt @ points / jnp.maximum(counts, 1)[:, None])
    found = iterate(
        step,
        state.hyper._replace(mixture=mixture),
        max_iterations=_SEARCH,
        tolerance=_TOLERANCE,
        terms=expansions.freedom.sum(),
    )
    state = GroupState(expansions, found.params)
    return Fit(state, found.objective, found.trace, found.iterations, found.status)


def _deal(key: Array, points: Float[Array, "subjects c"], capacity: int, clusters: Array) -> Array:
    """Each subject joins its nearest seed. Seeds are subjects, drawn as k-means++ draws them."""

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        chosen = jax.random.categorical(key, jnp.log(nearest))
        distances = jnp.sum((points - points[chosen][None]) ** 2, axis=1)
        return jnp.minimum(nearest, distances), distances

    far = jnp.full(len(points), 1e6, points.dtype)
    _, distances = lax.scan(seed, far, jax.random.split(key, capacity))
    return jnp.argmin(jnp.where(jnp.arange(capacity)[:, None] < clusters, distances, jnp.inf), 0)


def _summarise(
    population: Population, expansions: Expansion, hyper: Hyperparameters, beliefs: Beliefs
) -> Group:
    deviations, size = jnp.sqrt(population.prior.variances), population.connections
    clusters, weights = moments(hyper.mixture), beliefs.responsibilities
    gaps, follow = beliefs.shifts - beliefs.drift[:, None], beliefs.covs[..., :size]
    covs = (
        beliefs.covs + follow @ clusters.blur[None] @ follow.mT + gaps[..., None] * gaps[:, :, None]
    )
    freedom = population.strength + hyper.mixture.root_counts[:, None, None] ** 2
    spreads = jax.vmap(solve, (0, None))(clusters.precision, jnp.eye(size, dtype=weights.dtype))

    def in_units(covs: Array) -> Array:
        covs = jnp.pad(covs, ((0, 0), *[(0, len(deviations) - covs.shape[1])] * 2))
        return covs * jnp.outer(deviations, deviations)[None]

    return Group(
        responsibilities=weights,
        means=expansions.point * deviations[None],
        covs=in_units(jnp.sum(weights[..., None, None] * covs, axis=1)),
        centres=jnp.pad(clusters.mean, ((0, 0), (0, len(deviations) - size))) * deviations[None],
        centre_covs=in_units(clusters.cov),
        spreads=in_units(spreads * (size + freedom) / (freedom - 1)),
        noise_variances=jnp.exp(-hyper.log_precisions),
        state=GroupState(expansions, hyper),
    )
