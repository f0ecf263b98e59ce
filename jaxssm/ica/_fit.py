"""One model for all the data, by maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm import numerics
from jaxssm.ica._density import constants, lagged, moments
from jaxssm.ica._model import ICA, check_signal
from jaxssm.ica._offsets import Offsets, displacer, lag_covariances, replicate

Model = TypeVar("Model")


def maximize(
    objective: Callable[[Offsets], Float[Array, ""]],
    start: Offsets,
    build: Callable[[Offsets], Model],
    max_iterations: int,
    tolerance: numerics.Scalar,
) -> numerics.Fit[Model]:
    flat, unravel = ravel_pytree(start)  # One vector compiles faster than a tree.
    of_flat = jax.jit(lambda flat: objective(unravel(flat)))
    limits: dict = {"max_iterations": max_iterations, "tolerance": tolerance, "patience": 2}
    found = numerics.ascend(of_flat, flat, optax.lbfgs(), **limits)
    return numerics.restate(found, build(unravel(found.params)))


def _start(
    epochs: Float[Array, "epochs channels steps"],
    order: int,
    key: Array | None,
    floor: Array | None,
) -> ICA:
    """Whiten, then rotate by fourth moments (FOBI), lagged covariances (AMUSE), or at random."""
    count = epochs.shape[0] * epochs.shape[2]
    whitening, _ = numerics.whitener(jnp.einsum("eit,ejt->ij", epochs, epochs) / count)
    white = whitening @ epochs
    if key is not None:
        contrast = numerics.symmetrize(jax.random.normal(key, whitening.shape, whitening.dtype))
    elif order:
        present, *past = lagged(white, order)
        delayed = [numerics.symmetrize(jnp.einsum("eit,ejt->ij", present, h) / count) for h in past]
        contrast = delayed[0] + sum(cov @ cov for cov in delayed[1:]) / 4
    else:
        contrast = jnp.einsum("eit,ejt->ij", white * jnp.sum(white**2, 1, keepdims=True), white)
    unmixing = numerics.eigh(contrast)[1].T @ whitening
    covs = lag_covariances(unmixing, epochs, order, floor)
    coefficients = (
        jax.vmap(numerics.solve)(covs[:, 1:, 1:], covs[:, 1:, 0]) if order else covs[:, 1:, 0]
    )
    scale = jnp.sqrt(covs[:, 0, 0] - jnp.sum(coefficients * covs[:, 1:, 0], axis=1))
    ones = jnp.ones_like(scale)
    return ICA(unmixing / scale[:, None], ones, 1.5 * ones, coefficients, floor)


@numerics.refusing
@jax.jit(static_argnames=("order", "max_iterations"))
@numerics.full_precision
def fit(
    y: Float[Array, "*epochs steps channels"],
    order: int = 0,
    *,
    key: PRNGKeyArray | None = None,
    max_iterations: int = 300,
    tolerance: numerics.Scalar = 1e-6,
    floor: numerics.Scalar | None = None,
) -> numerics.Fit[ICA]:
    """Unmix a sequence, or epochs of one, by L-BFGS. The objective is the log-likelihood per step.

    Args:
        y: zero-mean data of full rank.
        order: the sources' autoregressive order; 0 for gICA.
        key: starts from a random rotation, for restarts under `vmap`.
        max_iterations: the limit on iterations.
        tolerance: the gain per step and source under which the fit has converged.
        floor: as in `ICA`, in the squared units of y. Use it for band-passed data.

    Returns:
        The fit. Its `params` are a model with unit scales, and exponents between 0.5 and 8.

    Raises:
        ValueError: if y has the wrong number of axes, or no more steps than `order`.

    Examples:
        >>> import numpy as np
        >>> from jaxssm import ica
        >>> mixing = np.array([[1.0, 0.5], [0.3, 1.0]])
        >>> y = np.random.default_rng(0).laplace(size=(2000, 2)) @ mixing.T
        >>> gains = np.abs(ica.fit(y).params.unmixing @ mixing)
        >>> print(gains.min(axis=1) < 0.1 * gains.max(axis=1))  # Each row holds one source.
        [ True  True]

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapters 4 and 5.
    """
    check_signal(y, "steps, channels" if y.ndim < 3 else "epochs, steps, channels", order)
    epochs = y.reshape(-1, *y.shape[-2:]).mT.astype(jnp.result_type(y, float))
    noise = None if floor is None else jnp.asarray(floor, epochs.dtype)
    origin = replicate(_start(epochs, order, key, noise), 1, 1)
    displace = displacer(origin, epochs, shared=False)
    if order == 0:  # Without a past to keep, the epochs join into one tall product.
        epochs = epochs.swapaxes(0, 1).reshape(1, y.shape[-1], -1)

    def build(offsets: Offsets) -> ICA:
        model = numerics.take(displace(offsets).regimes, (0, 0))
        unmixing = model.unmixing / model.scale[:, None]
        return replace(model, unmixing=unmixing, scale=jnp.ones_like(model.scale))

    def objective(offsets: Offsets) -> Array:
        model = build(offsets)
        normalizer, g = constants(model)
        return normalizer - g @ jax.vmap(moments, (None, 0))(model, epochs).mean(axis=0)

    return maximize(objective, Offsets.zero(origin), build, max_iterations, tolerance * y.shape[-1])
