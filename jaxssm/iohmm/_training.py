"""The three objectives, and their ascent."""

from typing import Literal

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxssm import hmm
from jaxssm.iohmm._model import IOHMM, squared_weights
from jaxssm.numerics import Fit, Scalar, ascend, check_choice, check_shape, full_precision, refusing

Objective = Literal["apposite", "continual", "endpoint"]


@jax.jit
def log_likelihood(
    model: IOHMM,
    x: Float[Array, "steps features"],
    labels: Int[Array, " steps"],
    mask: Bool[Array, " steps"] | None = None,
) -> Float[Array, ""]:
    """Score a label at each step.

    Args:
        model: the networks.
        x: one sequence.
        labels: each step's class, from 0.
        mask: True where the label is known. The others are summed out.

    Returns:
        The log probability of the labels given x.

    Raises:
        ValueError: if x does not match the model, or the labels do not match x.
    """
    check_shape("labels", labels, steps=len(x))
    initial, transition, emissions = model.factors(x)
    chosen = jnp.take_along_axis(emissions, labels[:, None, None], axis=2)[..., 0]
    return hmm.log_likelihood(initial, transition, chosen, mask)


@jax.jit(static_argnames="objective")
def class_scores(
    model: IOHMM, x: Float[Array, "steps features"], objective: Objective = "apposite"
) -> Float[Array, " classes"]:
    """What each class scores as the label of the whole sequence. Training raises the true one.

    continual   log p(y_1 = … = y_T = c | x)
    apposite    the same, normalised over c, so that only the choice of class is rewarded
    endpoint    log p(y_T = c | x)

    Args:
        model: the networks.
        x: one sequence.
        objective: one of the three above.

    Returns:
        That log probability for each class.

    Raises:
        ValueError: if the objective is unknown, or x does not match the model.
    """
    check_choice("objective", objective, Objective)
    initial, transition, emissions = model.factors(x)
    mask = jnp.arange(len(x)) == len(x) - 1 if objective == "endpoint" else None
    each = jax.vmap(lambda rows: hmm.log_likelihood(initial, transition, rows, mask), 2)
    scores = each(emissions)
    return jax.nn.log_softmax(scores) if objective == "apposite" else scores


@refusing
@jax.jit(static_argnames=("objective", "max_iterations", "patience"))
@full_precision
def fit(
    model: IOHMM,
    x: Float[Array, "sequences steps features"],
    labels: Int[Array, " sequences"],
    objective: Objective = "apposite",
    *,
    validation: Bool[Array, " sequences"] | None = None,
    weights: Float[Array, " sequences"] | None = None,
    weight_decay: Scalar = 0.0,
    learning_rate: Scalar = 0.01,
    max_iterations: int = 1000,
    tolerance: Scalar = 1e-4,
    patience: int = 20,
) -> Fit[IOHMM]:
    """Raise the mean of the true classes' `class_scores` with full-batch Adam.

    Args:
        model: the start.
        x: the sequences.
        labels: the class of each, from 0.
        objective: see `class_scores`.
        validation: the sequences to hold out. The fit then keeps the parameters under which their
            classes have the highest mean log posterior, and reports that as its objective.
        weights: how much each sequence counts, in training and in validation.
        weight_decay: the precision of a Gaussian prior on each network weight.
        learning_rate: Adam's step.
        max_iterations: the limit on iterations.
        tolerance: the fit has converged once `patience` iterations gain less than this each.
        patience: see `tolerance`.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: unless x is (sequences, steps, features), with one label for each sequence.
    """
    check_shape("x", x, sequences=None, steps=None, features=None)
    check_shape("labels", labels, sequences=len(x))
    weights = jnp.ones(len(x), x.dtype) if weights is None else weights
    training = weights if validation is None else jnp.where(validation, 0, weights)

    def true_scores(model: IOHMM, normalize: bool) -> Array:
        scores = jax.vmap(lambda sequence: class_scores(model, sequence, objective))(x)
        scores = jax.nn.log_softmax(scores) if normalize else scores
        return jnp.take_along_axis(scores, labels[:, None], axis=1)[:, 0]

    def penalized(model: IOHMM) -> Array:
        penalty = weight_decay * squared_weights(model) / 2
        return (training @ true_scores(model, False) - penalty) / training.sum()

    def held_out(model: IOHMM) -> Array:
        return jnp.average(true_scores(model, True), weights=weights - training)

    return ascend(
        penalized,
        model,
        optax.adam(learning_rate),
        max_iterations=max_iterations,
        tolerance=tolerance,
        patience=patience,
        monitor=None if validation is None else held_out,
    )
