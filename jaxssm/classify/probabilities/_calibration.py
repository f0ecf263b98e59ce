"""From cross-validated class scores to probabilities that mean what they say.

The models take their samples for independent, so their own posteriors are nearly always 0 or 1.
Folds keep neighbouring epochs together, since those share slow changes, and often samples too: a
shuffled split would let a model recognise the moment instead of the task.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxssm import hmm
from jaxssm.numerics import ascend

Scores = Float[np.ndarray, "epochs classes"]

_SLACK = 0.6  # In standard errors. A bias or a cue's weight is held near zero until about 2.
_SECOND = 0.2  # the weight of a second model, until the held-out epochs say otherwise
_WEIGHTS = np.geomspace(0.1, 1, 11).tolist()  # that are tried for an epoch in a sequence


class Calibration(NamedTuple):
    """logits = sharpness · scores + cues · weights + bias, summed over any models."""

    sharpness: float | Float[np.ndarray, " models"] = 1.0
    weights: Float[np.ndarray, "cues classes"] | None = None  # None leaves the scores as they are.
    bias: Float[np.ndarray, " classes"] | None = None

    def logits(self, scores: np.ndarray, cues: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return scores
        sharpened = np.tensordot(self.sharpness, scores, np.ndim(self.sharpness))
        return sharpened + cues @ self.weights + self.bias


def calibrate(
    scores: Float[np.ndarray, "*models epochs classes"],
    cues: Float[np.ndarray, "epochs cues"],
    labels: Int[np.ndarray, " epochs"],
) -> Calibration:
    """Fit to the scores that epochs got while they were held out."""
    if not np.isfinite(scores).all():
        raise FloatingPointError("A held-out score is not finite. Check X for extreme values.")
    scores = scores - scores.mean(axis=-1, keepdims=True)
    # The median, so that one wild epoch does not set the scale.
    size = np.median(np.ptp(scores, axis=-1), axis=-1)
    size = np.where(size > 0, size, 1.0)
    center, unit = cues.mean(axis=0), np.maximum(cues.std(axis=0), 1e-6)
    design = np.column_stack([(cues - center) / unit, np.ones(len(cues))])
    scaled = (scores / size[..., None, None]).reshape(-1, *scores.shape[-2:])
    log_sharpness, table = map(np.asarray, _fit(scaled, design, labels))
    sharpness = np.exp(log_sharpness).reshape(size.shape) / size
    weights = table[:-1] / unit[:, None]
    bias = table[-1] - center @ weights
    return Calibration(sharpness if size.ndim else float(sharpness), weights, bias)


@jax.jit
def _fit(scores: Array, design: Array, labels: Array) -> tuple[Array, Array]:
    models, epochs, classes = scores.shape
    expected = jnp.arange(models) * np.log(_SECOND)

    def objective(params: tuple[Array, Array]) -> Array:
        log_sharpness, table = params
        logs = jax.nn.log_softmax(jnp.tensordot(jnp.exp(log_sharpness), scores, 1) + design @ table)
        chosen = jnp.take_along_axis(logs, labels[:, None], axis=1)
        # Allowing for a few epochs that no score explains keeps them from flattening the rest.
        likelihood = jnp.sum(jnp.logaddexp(chosen, -jnp.log(10.0 * epochs)))
        squared_errors = 2 * epochs / classes * jnp.mean(table**2, axis=1)
        cauchy = (classes - 1) * jnp.sum(jnp.log1p(squared_errors / _SLACK**2))
        return likelihood - jnp.sum((log_sharpness - expected) ** 2) / 2 - cauchy

    start = expected, jnp.zeros((design.shape[1], classes))
    optimizer = optax.adam(0.03)
    found = ascend(objective, start, optimizer, max_iterations=2000, tolerance=1e-6, patience=50)
    return found.params


class Persistence(NamedTuple):
    """A Markov chain of the classes. Neighbouring epochs share errors, so each counts for less."""

    transition: Float[np.ndarray, "classes classes"]
    log_shares: Float[np.ndarray, " classes"]
    weight: float

    @classmethod
    def fit(cls, logs: Scores, labels: Int[np.ndarray, " epochs"]) -> Self:
        """From each epoch's log probabilities while it was held out."""
        classes, stay = logs.shape[1], (np.sum(np.diff(labels) == 0) + 1) / (len(labels) + 1)
        transition = np.where(np.eye(classes), stay, (1 - stay) / (classes - 1))
        log_shares, truth = np.log(np.bincount(labels) / len(labels)), (range(len(logs)), labels)
        options = [cls(transition, log_shares, weight) for weight in _WEIGHTS]
        return max(options, key=lambda option: np.log(option.filter(logs)[truth] + 1e-6).sum())

    def filter(self, logs: Scores) -> Scores:
        evidence = self.weight * (logs - self.log_shares)
        filtered = hmm.filter(np.exp(self.log_shares), self.transition, evidence)
        return np.asarray(filtered.probabilities)


def assign_folds(
    labels: Int[np.ndarray, " epochs"], groups: ArrayLike | None, count: int
) -> Int[np.ndarray, " epochs"]:
    """For each epoch, one of up to `count` folds. Without any one fold, every class remains.

    A fold is made of whole groups if they allow that, and otherwise of a stretch of each class.
    """
    if groups is not None:
        if np.shape(groups) != labels.shape:
            raise ValueError(
                f"groups must have one entry for each of {len(labels)} epochs, "
                f"got shape {np.shape(groups)}."
            )
        names, runs = np.unique(np.asarray(groups), return_inverse=True)
        folds = runs * min(count, len(names)) // len(names)
        if all(np.ptp(folds[labels == label]) > 0 for label in np.unique(labels)):
            return folds
    folds = np.empty_like(labels)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        folds[members] = np.arange(len(members)) * count // len(members)
    return folds
