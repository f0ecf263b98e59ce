"""Drawing paths, from the model and from the posterior."""

import functools

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.lgssm import _kalman, _two_filter
from jaxssm.lgssm._checks import as_inputs, check_model, check_no_fluctuations
from jaxssm.lgssm._inference import Inputs, Mask, Series, filter, smooth
from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._methods import Method, is_driven
from jaxssm.lgssm._model import AXES, LGSSM, Filtered
from jaxssm.lgssm._problem import lay_out, offsets, pose, promote, transform
from jaxssm.numerics import cast, check_count, compiled, psd_factor


def simulate(
    key: PRNGKeyArray, model: LGSSM, steps: int, *, inputs: Inputs = None
) -> tuple[Float[Array, "steps states"], Float[Array, "steps channels"]]:
    """Draw from the model. Use `jax.vmap` over keys for many draws.

    Args:
        key: the source of randomness.
        model: the model.
        steps: how many to draw.
        inputs: the control inputs, if the model has weights for them.

    Returns:
        The states, and the observations.

    Raises:
        ValueError: if the shapes disagree, or the model has fluctuations.
    """
    check_count("steps", steps, 1)
    model = check_model(model, steps, inputs)
    check_no_fluctuations(model, "simulate")
    return _simulate(key, model, int(steps), as_inputs(inputs))


def _noise(key: PRNGKeyArray, cov: Array, steps: int) -> Array:
    """A draw for each step, from one covariance or from one for each step."""
    white = jax.random.normal(key, (steps, cov.shape[-1]), cov.dtype)
    return transform(jnp.vectorize(psd_factor, signature="(n,n)->(n,n)")(cov), white)


@compiled
def _simulate(key: PRNGKeyArray, model: LGSSM, steps: int, inputs: Array | None) -> tuple:
    model, _ = promote(model, inputs)
    keys = jax.random.split(key, 3)

    def disturbance(key: PRNGKeyArray, side: str) -> Array:
        noise = _noise(key, getattr(model, f"{side}_cov"), steps)
        offset = offsets(model, side, inputs, steps)
        return noise if offset is None else noise + offset

    def advance(state: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        transition = model.transition[item[0]] if model.transition.ndim == 3 else model.transition
        state = transition @ state + item[1]
        return state, state

    first = model.initial_mean + _noise(keys[0], model.initial_cov, 1)[0]
    later = jnp.arange(1, steps), disturbance(keys[1], "transition")[1:]
    states = jnp.concatenate([first[None], lax.scan(advance, first, later)[1]])
    return states, transform(model.emission, states) + disturbance(keys[2], "emission")


def sample_path(
    key: PRNGKeyArray,
    model: LGSSM,
    y: Series,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
) -> Float[Array, "steps states"]:
    """One path of states given y. Under `jax.vmap` over keys, all paths share one filter.

    The other arguments and the errors are those of `log_likelihood`.

    Args:
        key: the source of randomness.

    Returns:
        The state at each step.
    """
    filtered = filter(model, y, mask, method, inputs=inputs)
    model = check_model(model, len(filtered.means), inputs)
    plain = model.transition_fluctuation is None and model.emission_fluctuation is None
    if is_driven(model) or not plain:
        return _sample_backward(key, model, filtered, as_inputs(inputs))
    data = jnp.asarray(y), None if mask is None else jnp.asarray(mask), as_inputs(inputs)
    return _sample_either(key, model, filtered, method, *data)


@compiled
def _sample_either(
    key: PRNGKeyArray,
    model: LGSSM,
    filtered: Filtered,
    method: Method,
    y: Array,
    mask: Array | None,
    inputs: Array | None,
) -> Array:
    """Sampling backwards fails where the usual smoother does. Durbin and Koopman's way does not."""
    model = cast(model, filtered.means.dtype)

    def corrected() -> Array:
        states, drawn = simulate(key, model, len(y), inputs=inputs)
        shifts = dict.fromkeys(name for name in AXES if name.endswith(("_offset", "_input")))
        varying = set(model.time_varying) - set(shifts)
        centred = model.replace(initial_mean=0 * states[0], time_varying=varying, **shifts)
        return states + smooth(centred, y.astype(drawn.dtype) - drawn, mask, method).means

    backward = functools.partial(_sample_backward, key, model, filtered, inputs)
    needed = _two_filter.is_needed(pose(model, y, mask, inputs))
    return lax.cond(unvmap_any(needed), corrected, backward)


@compiled
def _sample_backward(
    key: PRNGKeyArray, model: LGSSM, filtered: Filtered, inputs: Array | None
) -> Array:
    means = filtered.means
    unused = jnp.zeros((len(means), model.emission.shape[-2]), means.dtype)
    steps = lay_out(pose(model, unused, None, inputs))

    def retreat(later: Array, item: tuple[Belief, dict, Array]) -> tuple[Array, Array]:
        gain, offset, cov = _kalman.backward_kernel(item[0], steps.at(item[1]))
        state = gain @ later + offset + psd_factor(cov) @ item[2]
        return state, state

    white = jax.random.normal(key, means.shape, means.dtype)
    items = Belief(means, filtered.covs), steps.series, white
    return lax.scan(retreat, jnp.zeros_like(means[0]), items, reverse=True)[1]
