"""Exact inference in the fusion model, for known parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm import hmm
from jaxssm.lattice._checks import check_features, check_labels, check_sizes
from jaxssm.lattice._model import UNLABELLED, Features, FusionModel
from jaxssm.numerics import compiled


class Prediction(eqx.Module):
    """What the whole sequence says about each step.

    Attributes:
        probabilities: of each class.
        features: the expected true features. Where a sensor is unreliable or missing, they come
            from the other sensors and the neighbouring steps.
        reliability: the probability that a segment is not noise; zero where it is missing.
    """

    probabilities: Float[Array, "steps classes"]
    features: Float[Array, "steps sensors features"]
    reliability: Float[Array, "steps sensors"]


def log_likelihood(
    model: FusionModel, features: Features, labels: Int[ArrayLike, " steps"] | None = None
) -> Float[Array, ""]:
    """log p(segments, labels) of one sequence, up to a constant that is free of the model.

    States, unknown labels, indicators and true features are all integrated out. The arguments and
    errors are those of `predict`, but the model is a single one.

    Returns:
        That value, in nats.
    """
    return _log_likelihood(model, *_checked(model, features, labels))


def predict(
    model: FusionModel, features: Features, labels: Int[ArrayLike, " steps"] | None = None
) -> Prediction:
    """Classify each step of one sequence.

    Args:
        model: if its fields have leading axes, as `Posterior.draws` does, the prediction is the
            average over them. Memory does not grow with their number.
        features: of the sequence.
        labels: any that are known, with −1 for the others.

    Returns:
        Each step's class probabilities, expected features and reliability.

    Raises:
        ValueError: if the shapes disagree, an observed feature is NaN, or a label is out of range.
        TypeError: if the labels are not signed integers.
    """
    return _predict(model, *_checked(model, features, labels))


def _checked(
    model: FusionModel, features: Features, labels: ArrayLike | None
) -> tuple[Features, Array]:
    check_features(features, leading=(1,))
    check_sizes(features, model.means.shape[-2:])
    return features, check_labels(labels, features, model.label_initial.shape[-1])


def fill_missing(features: Features) -> Features:
    """Harmless values where a sensor is missing, so that gradients stay finite."""
    seen = features.observed
    means = jnp.where(seen[..., None], features.means, 0)
    variances = jnp.where(seen[..., None], features.variances, 1)
    return Features(means, variances, jnp.where(seen, features.log_weight, 0), seen)


def emissions(
    model: FusionModel, features: Features
) -> tuple[Float[Array, "steps states"], Float[Array, "steps states sensors"]]:
    """log p(segments | state), and the log-odds that each segment is reliable given a state."""
    # The steps go last and the features first, so that the arithmetic runs along a long axis.
    means, variances = (x.T[..., None] for x in (model.means, model.variances))
    estimates, errors = (x.T[:, :, None] for x in (features.means, features.variances))
    spread = variances + errors
    density = -sum((estimates - means) ** 2 / spread + jnp.log(2 * jnp.pi * spread)) / 2
    weight, seen = features.log_weight.T[:, None], features.observed.T[:, None]
    reliability = model.reliability.T[..., None]
    # Dividing both terms by 1 + exp(log_weight) allows an infinite weight.
    signal = jnp.log(reliability) + jax.nn.log_sigmoid(weight) + density
    noise = jnp.log1p(-reliability) + jax.nn.log_sigmoid(-weight)
    either = jnp.where(seen, jnp.logaddexp(signal, noise), 0)
    return either.sum(axis=0).T, jnp.where(seen, signal - noise, -jnp.inf).T


def paired_chain(
    model: FusionModel, log_emissions: Float[Array, "steps states"], labels: Int[Array, " steps"]
) -> tuple[Array, Array, Array]:
    """The arguments of `jaxssm.hmm` for the chain whose state is d · classes + t."""
    states, classes = model.label_initial.shape
    pairs = states * classes
    initial = model.initial[:, None] * model.label_initial
    moves = model.transition[:, None, :, None] * model.label_transition.swapaxes(0, 1)[None]
    allowed = (labels[:, None] == UNLABELLED) | (labels[:, None] == jnp.arange(classes)[None])
    paired = jnp.where(allowed[:, None], log_emissions[:, :, None], -jnp.inf)
    return initial.reshape(pairs), moves.reshape(pairs, pairs), paired.reshape(-1, pairs)


@compiled
def _log_likelihood(model: FusionModel, features: Features, labels: Array) -> Array:
    log_emissions, _ = emissions(model, fill_missing(features))
    return hmm.log_likelihood(*paired_chain(model, log_emissions, labels))


def _predict_once(model: FusionModel, features: Features, labels: Array) -> Prediction:
    log_emissions, odds = emissions(model, features)
    reliable = jax.nn.sigmoid(odds)
    pairs = hmm.smooth(*paired_chain(model, log_emissions, labels)).probabilities
    pairs = pairs.reshape(-1, *model.label_initial.shape)
    states = pairs.sum(axis=2)
    gain = model.variances[None] / (model.variances[None] + features.variances[:, None])
    shift = reliable[..., None] * gain * (features.means[:, None] - model.means[None])
    return Prediction(
        probabilities=pairs.sum(axis=1),
        features=jnp.sum(states[..., None, None] * (model.means[None] + shift), axis=1),
        reliability=jnp.sum(states[..., None] * reliable, axis=1),
    )


@compiled
def _predict(model: FusionModel, features: Features, labels: Array) -> Prediction:
    leading = model.initial.ndim - 1
    draws = jax.tree.map(lambda field: field.reshape(-1, *field.shape[leading:]), model)
    features = fill_missing(features)

    def add(total: Prediction, draw: FusionModel) -> tuple[Prediction, None]:
        return optax.tree.add(total, _predict_once(draw, features, labels)), None

    dtype = jnp.result_type(model.means, features.means)
    shapes = (len(labels), model.label_initial.shape[-1]), features.means.shape
    zero = Prediction(*(jnp.zeros(shape, dtype) for shape in (*shapes, features.observed.shape)))
    return jax.tree.map(lambda total: total / len(draws.initial), lax.scan(add, zero, draws)[0])
