"""How subjects' contrasts vary about those of their population.

    a subject's true shift ~ N(the population's, τ²)
    its estimate from n epochs of each class ~ N(that shift, σ² / n)

The one free parameter is the shrinkage σ² / τ², in epochs of each class. It is tuned by gradient,
so that each subject, left out and known by a few epochs, has their other epochs classified well.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxssm.classify.features._contrasts import Contrasts, Logs, Prior, discriminants
from jaxssm.numerics import ascend, full_precision

Subject = tuple[Logs, Int[np.ndarray, " epochs"]]
Shifts = Float[Array, "subjects classes bands channels channels"]

_USUAL = 16.0  # The shrinkage is log-normal about this, within a factor of e.
_REHEARSED, _TURNS = 12, 4  # subjects, and the times that each is learnt anew
_FEW, _MOST_TESTED = 5, 64  # the epochs of each class to learn from, and those to test on


def fit_population(subjects: Sequence[Subject]) -> Prior:
    """The prior of a new subject."""
    classes = subjects[0][1].max() + 1
    means = np.array([[logs[y == n].mean(axis=0) for n in range(classes)] for logs, y in subjects])
    shifts = means - means.mean(axis=1, keepdims=True)
    counts = np.array([1 / np.mean(1 / np.bincount(y)) for _, y in subjects])
    shrinkage = _USUAL
    if len(subjects) > 1:
        shrinkage = float(_tuned(shifts, counts, rehearsals(subjects[:_REHEARSED], classes)))
    prior = predictive(shifts, counts, shrinkage, np.ones(len(subjects), bool))
    return Prior(np.asarray(prior.shifts), float(prior.worth))


@jax.jit
def predictive(
    shifts: Shifts,
    counts: Float[Array, " subjects"],
    shrinkage: Array | float,
    known: Bool[Array, " subjects"],
) -> Prior:
    """For a new subject, given the `known` ones. Its variance is τ² plus that of their mean."""
    reliability = known * counts / (counts + shrinkage)
    total = reliability.sum()
    return Prior(jnp.tensordot(reliability / total, shifts, 1), shrinkage * total / (1 + total))


def rehearsals(subjects: Sequence[Subject], classes: int) -> tuple:
    """Each subject's epochs to test, and labels; and each turn's fit, and the epochs it left."""
    fewest = min(np.bincount(y).min() for _, y in subjects)
    few, size = min(_FEW, fewest // 2), min(max(len(y) for _, y in subjects), _MOST_TESTED)

    def rehearse(logs: Logs, labels: np.ndarray) -> tuple:
        members = np.eye(classes)[labels]
        turns = np.sum((members.cumsum(axis=0) - 1) * members, axis=1) // few
        owns = [turns == turn for turn in range(min(fewest // few, _TURNS))]
        fits = [Contrasts.fit(logs[own], labels[own], classes) for own in owns]
        tested = np.linspace(0, len(labels) - 1, size).round().astype(int)
        fresh = ~np.array(owns)[:, tested] & (np.diff(tested, prepend=-1) > 0)
        return logs[tested], labels[tested], _stacked(fits), fresh

    return _stacked([rehearse(*subject) for subject in subjects])


def _stacked(trees: list) -> tuple:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


@full_precision
def left_out_score(
    log_shrinkage: Array, log_sharpness: Array, shifts: Shifts, counts: Array, rehearsed: tuple
) -> Float[Array, ""]:
    """The log probability of each subject's labels, with the others as the population."""
    # Unequal eigenvalues keep the gradient finite where channels are flat.
    shifts += 1e-9 * jnp.diag(jnp.arange(shifts.shape[-1], dtype=shifts.dtype))[None, None, None]

    def subject(index: Array, logs: Array, labels: Array, fits: Contrasts, fresh: Array) -> Array:
        prior = predictive(shifts, counts, jnp.exp(log_shrinkage), jnp.arange(len(counts)) != index)

        def turn(fit: Contrasts, fresh: Array) -> Array:
            weights, offsets = discriminants(fit, prior)
            scores = jnp.einsum("ebij,cbij->ec", logs, weights) - offsets[None]
            scores -= scores.mean(axis=1, keepdims=True)
            # A subject's own calibration sets the scale, so only the direction is judged.
            scores *= jax.lax.rsqrt(jnp.mean(scores**2, where=fresh[:, None]) + 1e-30)
            losses = optax.softmax_cross_entropy_with_integer_labels(
                jnp.exp(log_sharpness) * scores, labels
            )
            return -jnp.sum(losses, where=fresh)

        return jax.vmap(turn)(fits, fresh).mean()

    return jax.vmap(subject)(jnp.arange(len(rehearsed[0])), *rehearsed).sum()


@jax.jit
def _tuned(shifts: Shifts, counts: Array, rehearsed: tuple) -> Float[Array, ""]:
    usual = jnp.log(jnp.array([_USUAL, 0.5]))

    def objective(logs: Array) -> Array:
        score = left_out_score(logs[0], logs[1], shifts, counts, rehearsed)
        return score - jnp.sum((logs - usual) ** 2) / 2

    found = ascend(objective, usual, optax.adam(0.2), max_iterations=60, tolerance=1e-3, patience=8)
    return jnp.exp(found.params[0])
