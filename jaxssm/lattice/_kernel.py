"""The sweep as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.lattice._gibbs import sweep
from jaxssm.lattice._inference import log_likelihood
from jaxssm.lattice._model import FusionModel
from jaxssm.lattice._start import random_starts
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
        starts = random_starts(
            start_key, features, labels, prior, self._states, self._classes, _PILOTS
        )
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
