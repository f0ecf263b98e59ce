"""The sweep as a NumPyro kernel, and where its chains start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.lattice._gibbs import sweep
from jaxssm.lattice._model import Features, FusionModel, log_likelihood
from jaxssm.lattice._prior import Prior
from jaxssm.numerics import tree_where

_PILOTS = 8
_PILOT_SHARE = 2 / 3  # of the warmup


class _State(NamedTuple):
    model: FusionModel
    rng_key: PRNGKeyArray
    sweeps: Int[Array, ""]
    starts: FusionModel
    best: FusionModel
    best_score: Float[Array, ""]


class BlockedGibbs(MCMCKernel):
    """Its model arguments are (features, labels, prior), for a batch of sequences.

    Gibbs sweeps seldom leave a poor arrangement of the states. So each chain spends the first part
    of its warmup on short runs from starts of its own, and goes on from the one that fits best.
    """

    sample_field = "model"

    def __init__(self, states: int, classes: int) -> None:
        self._states, self._classes = states, classes

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _State:
        self._pilot_sweeps = int(num_warmup * _PILOT_SHARE / _PILOTS)
        key, start_key = jax.random.split(rng_key)
        features, labels, prior = model_args
        starts = _starts(start_key, features, labels, prior, self._states, self._classes)
        first = jax.tree.map(lambda x: x[0], starts)
        worst = jnp.array(-jnp.inf, first.means.dtype)
        return _State(first, key, jnp.int32(0), starts, first, worst)

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        features, labels, prior = model_args
        key, sweep_key = jax.random.split(state.rng_key)
        model = sweep(sweep_key, state.model, features, labels, prior)
        state = state._replace(model=model, rng_key=key, sweeps=state.sweeps + 1)
        if not self._pilot_sweeps:
            return state
        pilots, into = jnp.divmod(state.sweeps, self._pilot_sweeps)

        def end_pilot(state: _State) -> _State:
            score = jax.vmap(log_likelihood, (None, 0, 0))(state.model, features, labels).sum()
            best, best_score = tree_where(
                score > state.best_score, (state.model, score), (state.best, state.best_score)
            )
            fresh = jax.tree.map(lambda x: x[pilots % _PILOTS], state.starts)
            model = tree_where(pilots == _PILOTS, best, fresh)
            return state._replace(model=model, best=best, best_score=best_score)

        return lax.cond((into == 0) & (pilots <= _PILOTS), end_pilot, lambda state: state, state)


def _owners(states: int, classes: int, largest: Array) -> Int[Array, " states"]:
    """One state for each class. Of the rest, the largest class takes two in three."""
    index = jnp.arange(states)
    spare = index - classes
    other = (largest + 1 + (spare // 3) % (classes - 1)) % classes
    return jnp.where(spare < 0, index, jnp.where(spare % 3 == 2, other, largest))


def _starts(
    key: PRNGKeyArray, features: Features, labels: Array, prior: Prior, states: int, classes: int
) -> FusionModel:
    """Models in which each state belongs to a class, and sits at random within its spread.

    A start from the prior, as in the chapter, can leave a rare class without a state.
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
    centres = (jnp.sum(weights * estimates[:, None], axis=0) + slight * prior.centre[None]) / total
    scatter = jnp.sum(weights * (estimates[:, None] - centres[None]) ** 2, axis=0)
    variances = ((scatter + slight * prior.spread[None] ** 2) / total)[owner]
    own = 0.9 * jax.nn.one_hot(owner, classes, dtype=dtype) + 0.1 / classes

    def start(offsets: Array) -> FusionModel:
        return FusionModel(
            initial=jnp.full(states, 1 / states, dtype),
            transition=(jnp.eye(states, dtype=dtype) + 1 / states) / 2,
            label_initial=own,
            label_transition=jnp.repeat(own[:, None], classes, axis=1),
            reliability=jnp.full(variances.shape[:2], 0.9, dtype),
            means=centres[owner] + jnp.sqrt(variances) * offsets,
            variances=variances / 2,
        )

    return jax.vmap(start)(jax.random.uniform(key, (_PILOTS, *variances.shape), dtype, -1, 1))
