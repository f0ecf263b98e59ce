"""New starts for embedded clustering."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxssm.dcm._group import GroupState
from jaxssm.dcm._linear import Hyperparameters, infer, update
from jaxssm.dcm._mixture import Mixture, Population
from jaxssm.numerics import Fit, compiled, iterate, restate

_ITERATIONS, _TOLERANCE = 150, 5e-3


def regroup(
    key: PRNGKeyArray, population: Population, state: GroupState, clusters: ArrayLike
) -> Fit[GroupState]:
    """A restart: deal the subjects into some clusters, and solve the linearised model.

    Clusters that are not needed empty themselves. Nothing is integrated, so it is cheap to try
    many keys, by `jax.vmap` if need be, and to pass the best to `fit_group`.
    """
    population = population.as_arrays(state.expansions.point.dtype)
    clusters = np.asarray(clusters) if isinstance(clusters, int) else clusters
    return _regroup(key, population, state, clusters)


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
    first, terms = state.hyper._replace(mixture=mixture), expansions.freedom.sum()
    found = iterate(step, first, max_iterations=_ITERATIONS, tolerance=_TOLERANCE, terms=terms)
    return restate(found, GroupState(expansions, found.params))


def _deal(key: Array, points: Float[Array, "subjects c"], capacity: int, clusters: Array) -> Array:
    """Each subject joins its nearest seed. Seeds are subjects, drawn as k-means++ draws them."""

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        chosen = jax.random.categorical(key, jnp.log(nearest))
        distances = jnp.sum((points - points[chosen][None]) ** 2, axis=1)
        return jnp.minimum(nearest, distances), distances

    far = jnp.full(len(points), 1e6, points.dtype)
    _, distances = lax.scan(seed, far, jax.random.split(key, capacity))
    return jnp.argmin(jnp.where(jnp.arange(capacity)[:, None] < clusters, distances, jnp.inf), 0)
