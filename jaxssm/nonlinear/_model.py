"""The model, and the checks of it and its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.lgssm import check_sequence
from jaxssm.numerics import cast, charts, check_shape, is_concrete


def _as_pytree(function: Any) -> Any:
    """So that `jax.jit` and `jax.grad` take a model, whose leaves are then all arrays."""
    plain = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if plain else function


class Model(eqx.Module):
    """A state-space model with Gaussian noise in its states h, and any density of observations y.

        h[0] ~ N(initial_mean, initial_cov)
        h[t] ~ N(transition(h[t-1]), transition_cov)
        log p(y[t] | h[t]) = log_density(y[t], emission(h[t]))

    With inputs u, `transition` and `emission` take u[t] as a second argument. The functions may
    close over parameters, or be pytrees that hold them, such as Equinox modules.

    Attributes:
        initial_mean: of the first state, which emits y[0].
        initial_cov: its covariance, which must be positive definite.
        transition: from a state to the mean of the next.
        transition_cov: of the noise that drives the states, likewise.
        log_density: of one step's observation. If it gives one term for each channel, single
            channels can be masked. Inference uses its curvature.
        emission: from a state to the density's parameters, such as log rates. Inference uses only
            its slope. Without one, the density is given the state.
    """

    initial_mean: Float[Array, " states"]
    initial_cov: Float[Array, "states states"]
    transition: Callable[..., Array] = eqx.field(converter=_as_pytree)
    transition_cov: Float[Array, "states states"]
    log_density: Callable[[Array, Any], Array] = eqx.field(converter=_as_pytree)
    emission: Callable[..., Any] | None = eqx.field(default=None, converter=_as_pytree)

    def _charts(self) -> charts.Charts:
        return {
            "initial_mean": charts.shifted(jnp.sqrt(jnp.diag(self.initial_cov))),
            "initial_cov": charts.covariance,
            "transition_cov": charts.covariance,
        } | dict.fromkeys(("transition", "log_density", "emission"))


class Data(NamedTuple):
    """Of one step, or of all."""

    y: Array
    observed: Bool[Array, "..."]
    inputs: Array | None


def moved(model: Model, state: Array, step: Data) -> Array:
    """The mean of this step's state, given the one before."""
    given = () if step.inputs is None else (step.inputs,)
    return jnp.asarray(model.transition(state, *given), state.dtype)


def emitted(model: Model, state: Array, step: Data) -> Any:
    given = () if step.inputs is None else (step.inputs,)
    return state if model.emission is None else model.emission(state, *given)


def score(model: Model, parameters: Any, step: Data) -> Float[Array, ""]:
    terms = jnp.asarray(model.log_density(step.y, parameters))
    if step.observed.ndim and terms.shape != step.observed.shape:
        raise ValueError(
            f"A mask of single channels needs a log_density of shape {step.observed.shape}, with a "
            f"term for each; got {terms.shape}. Leave out the sum, or mask whole steps."
        )
    return jnp.sum(jnp.where(step.observed, terms, 0))


def checked(
    model: Model, y: ArrayLike, mask: ArrayLike | None, inputs: ArrayLike | None
) -> tuple[Model, Data]:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a nonlinear.Model, got {type(model).__name__}.")
    for name in ("transition", "log_density", *["emission"] * (model.emission is not None)):
        if not callable(getattr(model, name)):
            raise TypeError(f"{name} must be a function. For a matrix M, pass lambda h: M @ h.")
    check_sequence(y, mask, None)
    check_shape("initial_mean", model.initial_mean, states=None)
    steps, states = np.shape(y)[0], len(model.initial_mean)
    for name in ("initial_cov", "transition_cov"):
        check_shape(name, cov := getattr(model, name), rows=states, columns=states)
        if is_concrete(cov) and not _is_definite(np.asarray(cov, float)):
            raise ValueError(
                f"{name} must be symmetric and positive definite. Give every state a little noise."
            )
    if inputs is not None:
        check_shape("inputs", inputs, steps=steps, inputs=None)
        inputs = jnp.asarray(inputs)

    y, observed = jnp.asarray(y), jnp.ones(steps, bool) if mask is None else jnp.asarray(mask)
    arrays = _arrays(model)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(float, y, *arrays), jnp.float32)
    model = eqx.tree_at(_arrays, model, cast(arrays, dtype))
    data = Data(y if mask is None else _filled(y, observed), observed, inputs)
    ahead = jax.eval_shape(
        lambda: moved(model, model.initial_mean, jax.tree.map(lambda x: x[0], data))
    )
    if ahead.shape != (states,):
        raise ValueError(f"transition must give a state of shape {(states,)}, got {ahead.shape}.")
    return model, data


def _arrays(model: Model) -> tuple[Array, Array, Array]:
    return model.initial_mean, model.initial_cov, model.transition_cov


def _is_definite(cov: np.ndarray) -> bool:
    if not (np.isfinite(cov).all() and np.all(np.diag(cov) > 0)):
        return False
    unit = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    return np.allclose(unit, unit.T, atol=1e-4) and np.linalg.eigvalsh(unit).min() > 0


def _filled(y: Array, observed: Array) -> Array:
    """A missing entry gets a value that its channel has had, and so one that the density allows."""
    observed = jnp.broadcast_to(observed.reshape(len(y), -1), y.shape)
    usual = jnp.take_along_axis(y, jnp.argmax(observed, axis=0, keepdims=True), axis=0)
    return jnp.where(observed, y, jnp.where(observed.any(axis=0, keepdims=True), usual, 1))
