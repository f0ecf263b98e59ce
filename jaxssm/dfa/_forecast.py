"""Looking ahead."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm import hmm
from jaxssm.dfa._model import DFA, check_model
from jaxssm.numerics import as_counts, compiled, psd_factor


def forecast(
    key: PRNGKeyArray, model: DFA, steps: int, draws: int = 200
) -> Float[Array, "draws *pieces steps channels"]:
    """Possible continuations of the data whose factors `model` holds.

    Each draw has its own networks, last state and noise, so their quantiles are predictive
    intervals. Prefer their median to their mean: a draw that leaves the states seen can diverge.

    Args:
        key: the source of randomness.
        model: from `fit` or `infer`.
        steps: how far to go on.
        draws: how many continuations.

    Returns:
        The continuations, in the units of the data.

    Raises:
        ValueError: if `steps` or `draws` is under 1.
    """
    check_model(model)
    return _forecast(key, model, *as_counts(1, steps=steps, draws=draws))


@compiled
def _forecast(key: PRNGKeyArray, model: DFA, steps: int, draws: int) -> Array:
    ends, root = model._factors.pieces[:, model._length - 1], psd_factor(model._factors.last)

    def path(key: PRNGKeyArray, end: Array, piece: Array) -> Array:
        keys = jax.random.split(key, 4)
        dynamics = model._networks.dynamics.sample(keys[0])
        mixing = model._networks.mixing.sample(keys[1])

        def advance(state: Array, each: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
            keys, level = each
            state += dynamics(keys[0], state, level)
            return state, model._offset + model._scale * mixing(keys[1], state)

        state = end + root @ jax.random.normal(keys[2], end.shape, end.dtype)
        levels = _levels(jax.random.fold_in(key, 4), model, piece, steps)
        return lax.scan(advance, state, (jax.random.split(keys[3], (steps, 2)), levels))[1]

    keys = jax.random.split(key, (draws, len(ends)))
    paths = jax.vmap(jax.vmap(path), (0, None, None))(keys, ends, jnp.arange(len(ends)))
    return jnp.reshape(paths, (draws, *model.factors.shape[:-2], steps, -1))


def _levels(
    key: PRNGKeyArray, model: DFA, piece: Array, steps: int
) -> Float[Array, "steps blocks"]:
    """One continuation of each block's chain, from the frame in which the data end."""
    if (drive := model._factors.drive) is None:
        return jnp.ones((steps, 1), model.factors.dtype)
    now = (model._length - 1) // drive.frame
    frames = (model._length + jnp.arange(steps)) // drive.frame - now
    unseen = jnp.zeros((steps // drive.frame + 2, drive.levels.shape[1]), drive.levels.dtype)
    own, last = jax.random.split(key, len(drive.levels)), drive.probabilities[piece, :, now]
    states = jax.vmap(hmm.sample_path, (0, 0, 0, None))(own, last, drive.transition, unseen)
    return jnp.take_along_axis(drive.levels, states[:, frames], axis=1).T
