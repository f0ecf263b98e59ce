"""From class scores to probabilities that mean what they say.

The models take their samples for independent, so their own posteriors are nearly always 0 or 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxssm.numerics import ascend

_SLACK = 0.6  # In standard errors. A bias or a cue's weight is held near zero until about 2.


class Calibration(NamedTuple):
    """logits = sharpness · scores + cues · weights + bias."""

    sharpness: float
    weights: Float[np.ndarray, "cues classes"] | None
    bias: Float[np.ndarray, " classes"] | None

    def logits(self, scores: np.ndarray, cues: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return scores
        return self.sharpness * scores + cues @ self.weights + self.bias


def uncalibrated() -> Calibration:
    return Calibration(1.0, None, None)


def calibrate(
    scores: Float[np.ndarray, "epochs classes"],
    cues: Float[np.ndarray, "epochs cues"],
    labels: Int[np.ndarray, " epochs"],
) -> Calibration:
    """Fit to the scores that epochs got while they were held out."""
    if not np.isfinite(scores).all():
        raise FloatingPointError("A held-out score is not finite. Check X for extreme values.")
    scores = scores - scores.mean(axis=1, keepdims=True)
    # The median, so that one wild epoch does not set the scale.
    size = np.median(np.ptp(scores, axis=1)) or 1.0
    center, unit = cues.mean(axis=0), np.maximum(cues.std(axis=0), 1e-6)
    design = np.column_stack([(cues - center) / unit, np.ones(len(cues))])
    log_sharpness, table = map(np.asarray, _fit(scores / size, design, labels))
    weights = table[:-1] / unit[:, None]
    return Calibration(float(np.exp(log_sharpness) / size), weights, table[-1] - center @ weights)


@jax.jit
def _fit(scores: Array, design: Array, labels: Array) -> tuple[Array, Array]:
    epochs, classes = scores.shape

    def objective(params: tuple[Array, Array]) -> Array:
        log_sharpness, table = params
        logs = jax.nn.log_softmax(jnp.exp(log_sharpness) * scores + design @ table)
        chosen = jnp.take_along_axis(logs, labels[:, None], axis=1)
        # Allowing for a few epochs that no score explains keeps them from flattening the rest.
        likelihood = jnp.sum(jnp.logaddexp(chosen, -jnp.log(10.0 * epochs)))
        squared_errors = 2 * epochs / classes * jnp.mean(table**2, axis=1)
        cauchy = (classes - 1) * jnp.sum(jnp.log1p(squared_errors / _SLACK**2))
        return likelihood - log_sharpness**2 / 2 - cauchy

    start = jnp.zeros(()), jnp.zeros((design.shape[1], classes))
    found = ascend(
        objective, start, optax.adam(0.03), max_iterations=2000, tolerance=1e-6, patience=50
    )
    return found.params
