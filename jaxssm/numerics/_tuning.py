"""Hyperparameters by gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxssm.numerics._compile import compiled
from jaxssm.numerics._gradient import ascend
from jaxssm.numerics._status import Fit, Params

_FIRST_STEP = 0.5


def tune(
    score: Callable[[Params], Float[Array, ""]],
    start: Params,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_iterations: int = 40,
    tolerance: float = 1e-4,
) -> Fit[Params]:
    """Maximise a held-out score by its gradient, which passes through the fits inside it.

    Args:
        score: from hyperparameters to a number. It usually fits a model, and scores other data.
        start: any pytree of numbers. Hold what must be positive as a logarithm.
        optimizer: by default Adam, whose steps fall from 0.5 to zero. That suits Hz and logarithms.
        max_iterations: the most evaluations of the score and its gradient.
        tolerance: stop when ten iterations have gained less than this each.

    Returns:
        The best hyperparameters as `params`, and their score as `objective`.

    Examples:
        >>> import jaxssm
        >>> found = jaxssm.tune(lambda p: -((p["hz"] - 10) ** 2), {"hz": 8.0})
        >>> round(float(found.params["hz"]))
        10
    """
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), start)
    return _tune(score, start, optimizer, max_iterations, jnp.asarray(tolerance))


@compiled
def _tune(
    score: Callable[[Params], Array],
    start: Params,
    optimizer: optax.GradientTransformation | None,
    max_iterations: int,
    tolerance: Array,
) -> Fit[Params]:
    if optimizer is None:
        steps = optax.cosine_decay_schedule(_FIRST_STEP, max(max_iterations, 1))
        # A score's slope changes by orders of magnitude on the way, so the memory is short.
        optimizer = optax.adam(steps, b1=0.5, b2=0.8)
    return ascend(score, start, optimizer, max_iterations=max_iterations, tolerance=tolerance)
