"""Where the chains start."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from jaxssm.lattice._gibbs import sweep
from jaxssm.lattice._inference import log_likelihood
from jaxssm.lattice._model import Features, FusionModel, Prior
from jaxssm.numerics import take

_PILOTS, _FINALISTS = 12, 3


def best_start(
    key: PRNGKeyArray,
    features: Features,
    labels: Int[Array, "sequences steps"],
    prior: Prior,
    states: int,
    classes: int,
    sweeps: int,
) -> FusionModel:
    """The best of many short runs, and then of a few longer ones.

    Gibbs sweeps seldom leave a poor arrangement of the states, and such arrangements hold next to
    none of the posterior.
    """
    start_key, key = jax.random.split(key)
    starts = random_starts(start_key, features, labels, prior, states, classes, _PILOTS)

    def run(turn: int, field: tuple[FusionModel, Array]) -> tuple[FusionModel, Array]:
        models, scores = field
        final = turn >= _PILOTS
        index = jnp.where(final, jnp.argsort(-scores[0])[turn % _FINALISTS], turn)
        own = jax.random.fold_in(key, turn)
        model = lax.fori_loop(
            0,
            sweeps // jnp.where(final, 2 * _FINALISTS, 2 * _PILOTS),
            lambda n, model: sweep(jax.random.fold_in(own, n), model, features, labels, prior)[0],
            take(models, index),
        )
        score = jax.vmap(log_likelihood, (None, 0, 0))(model, features, labels).sum()
        models = jax.tree.map(lambda x, new: x.at[index].set(new), models, model)
        return models, scores.at[jnp.int32(final), index].set(score)

    untried = jnp.full((2, _PILOTS), -jnp.inf, starts.means.dtype)
    models, scores = lax.fori_loop(0, _PILOTS + _FINALISTS, run, (starts, untried))
    return take(models, scores[1].argmax())


def random_starts(
    key: PRNGKeyArray,
    features: Features,
    labels: Int[Array, "sequences steps"],
    prior: Prior,
    states: int,
    classes: int,
    count: int,
) -> FusionModel:
    """Models in which each state belongs to a class, and sits at random within its spread.

    A start from the prior, as in Sykacek et al. (2005), can leave a rare class without a state.
    """
    dtype = features.means.dtype
    estimates = features.means.reshape(-1, *features.means.shape[2:])
    members = jax.nn.one_hot(labels.ravel(), classes, dtype=dtype)
    owner = _owners(states, classes, jnp.argmax(members.sum(axis=0)))
    trust = jnp.where(features.observed, jax.nn.sigmoid(features.log_weight), 0)
    # Every segment counts a little, for a class without labels; so does the prior.
    weights = (members + 1 / len(members))[..., None, None] * trust.reshape(len(members), 1, -1, 1)
    slight = 1e-3
    total = weights.sum(axis=0) + slight
    centers = (jnp.sum(weights * estimates[:, None], axis=0) + slight * prior.center[None]) / total
    scatter = jnp.sum(weights * (estimates[:, None] - centers[None]) ** 2, axis=0)
    variances = ((scatter + slight * prior.spread[None] ** 2) / total)[owner]
    own = 0.9 * jax.nn.one_hot(owner, classes, dtype=dtype) + 0.1 / classes

    def start(offsets: Array) -> FusionModel:
        return FusionModel(
            initial=jnp.full(states, 1 / states, dtype),
            transition=(jnp.eye(states, dtype=dtype) + 1 / states) / 2,
            label_initial=own,
            label_transition=jnp.repeat(own[:, None], classes, axis=1),
            reliability=jnp.full(variances.shape[:2], 0.9, dtype),
            means=centers[owner] + jnp.sqrt(variances) * offsets,
            variances=variances / 2,
        )

    return jax.vmap(start)(jax.random.uniform(key, (count, *variances.shape), dtype, -1, 1))


def _owners(states: int, classes: int, largest: Array) -> Int[Array, " states"]:
    """One state for each class. Of the rest, the largest class takes two in three."""
    index = jnp.arange(states)
    spare = index - classes
    other = (largest + 1 + (spare // 3) % (classes - 1)) % classes
    return jnp.where(spare < 0, index, jnp.where(spare % 3 == 2, other, largest))
