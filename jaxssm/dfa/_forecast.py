"""Looking ahead."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.dfa._model import DFA, check_model
from jaxssm.numerics import check_count, compiled, psd_factor


def forecast(
    key: PRNGKeyArray, model: DFA, steps: int, draws: int = 200
) -> Float[Array, "draws *pieces steps channels"]:
    """Possible continuations of the data whose factors `model` holds.

    Each draw has its own networks, last state and noise, so their quantiles are predictive
    intervals. Prefer their median to their mean: a draw that leaves the states seen can diverge.
    """
    check_model(model)
    check_count("steps", steps, 1)
    check_count("draws", draws, 1)
    return _forecast(key, model, int(steps), int(draws))


@compiled
def _forecast(key: PRNGKeyArray, model: DFA, steps: int, draws: int) -> Array:
    ends, root = model._factors.pieces[:, model._length - 1], psd_factor(model._factors.last)

    def path(key: PRNGKeyArray, end: Array) -> Array:
        keys = jax.random.split(key, 4)
        dynamics = model._networks.dynamics.sample(keys[0])
        mixing = model._networks.mixing.sample(keys[1])

        def advance(state: Array, keys: PRNGKeyArray) -> tuple[Array, Array]:
            state += dynamics(keys[0], state)
            return state, model._offset + model._scale * mixing(keys[1], state)

        state = end + root @ jax.random.normal(keys[2], end.shape, end.dtype)
        return lax.scan(advance, state, jax.random.split(keys[3], (steps, 2)))[1]

    paths = jax.vmap(jax.vmap(path), (0, None))(jax.random.split(key, (draws, len(ends))), ends)
    return jnp.reshape(paths, (draws, *model.factors.shape[:-2], steps, -1))
