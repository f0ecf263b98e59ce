"""What a given model says about data. The public functions take time before channels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.ica import _density
from jaxssm.ica._model import ICA, Mixture, check_signal
from jaxssm.numerics import full_precision


@jax.jit
@full_precision
def log_likelihood(model: ICA, y: Float[Array, "steps channels"]) -> Float[Array, ""]:
    """Score one sequence.

    Args:
        model: one model, with no leading axes.
        y: the sequence.

    Returns:
        The log-likelihood in nats, given the first `model.order` steps.

    Raises:
        ValueError: if y has other channels than the model, or no more steps than its order.
    """
    check_signal(y, "steps, channels", model.order, model.unmixing.shape[-1])
    normalizer, g = _density.constants(model)
    mean = normalizer - g @ _density.moments(model, y.T, smoothing=0.0)
    return (len(y) - model.order) * mean


@jax.jit
def log_density(
    value: Float[Array, "*#shape"],
    scale: Float[Array, "*#shape"],
    exponent: Float[Array, "*#shape"],
) -> Float[Array, "*shape"]:
    """The generalised-exponential density of `ICA`'s innovations. The arguments broadcast.

    Args:
        value: where to evaluate it.
        scale: its standard deviation.
        exponent: its shape; 2 is Gaussian, and 1 Laplacian.

    Returns:
        Its logarithm.
    """
    log_f, log_g = _density.log_constants(exponent)
    energy = _density.power((value / scale) ** 2, exponent, 0.0)
    return log_f - jnp.log(scale) - jnp.exp(log_g) * energy


@jax.jit
@full_precision
def regime_log_likelihoods(
    mixture: Mixture, y: Float[Array, "epochs steps channels"]
) -> Float[Array, "epochs classes regimes"]:
    """log p(epoch, regime | class), with the density's cusp rounded off as it is in a fit.

    A `logsumexp` over the regimes gives each class's likelihood, and a softmax their posterior.

    Args:
        mixture: as from `fit_classes`.
        y: the epochs.

    Returns:
        A value in nats for each epoch, class and regime.

    Raises:
        ValueError: if y does not match the models.
    """
    model = mixture.regimes
    check_signal(y, "epochs, steps, channels", model.order, model.unmixing.shape[-1])
    return (y.shape[1] - model.order) * _density.all_regime_scores(mixture, y.mT)
