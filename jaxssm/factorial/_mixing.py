"""The regression of the channels on the sources."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.factorial import _regression as regression
from jaxssm.factorial._prior import Prior
from jaxssm.factorial._regression import Spread, Sums, Weights


def constrain(prior: Prior, weights: Weights) -> Weights:
    """The nearest weights that the model allows."""
    noise_cov = weights.noise_cov
    return weights._replace(
        mean=jnp.where(prior.active[None], weights.mean, 0),
        noise_cov=jnp.diag(jnp.diag(noise_cov)) if prior.noise == "diagonal" else noise_cov,
        precision=jnp.where(prior.mixing_precision > 0, prior.mixing_precision, weights.precision),
    )


def spread(prior: Prior, weights: Weights) -> Spread:
    return _uncertain(prior, weights, _covariance(prior, weights))


def penalty(prior: Prior, weights: Weights, spread: Spread) -> Float[Array, ""]:
    inference = "ml" if prior.known_mixing else prior.inference
    counts = _counts(prior, weights)
    return regression.penalty(weights.mean, weights.precision, counts, spread, inference)


def update(prior: Prior, weights: Weights, sums: Sums) -> Weights:
    """q(W), and then the precisions and the sensor noise that suit it."""
    weights = weights._replace(moment=sums.ins)
    covariance = _covariance(prior, weights)
    spread = _uncertain(prior, weights, covariance)
    mean, precision = weights.mean, weights.precision
    if not prior.known_mixing:
        pull = (prior.inference != "ml") * -precision[None] * mean
        mean = mean + regression.newton_step(weights, sums, covariance, pull)
        power = regression.column_power(mean, spread)
        counts = _counts(prior, weights)
        precision = regression.best_precision(counts, power, precision, prior.inference)
    noise_cov = regression.scatter(mean, sums, spread) / sums.samples
    return constrain(prior, Weights(mean, noise_cov, precision, sums.ins))


def _covariance(prior: Prior, weights: Weights) -> Spread:
    channels = jnp.asarray(np.ones(len(weights.mean), bool))
    return regression.covariance(weights, channels, prior.active, prior.known_mixing)


def _uncertain(prior: Prior, weights: Weights, covariance: Spread) -> Spread:
    uncertain = prior.inference == "vb" and not prior.known_mixing
    return regression.restrict(covariance, uncertain, _counts(prior, weights), weights.precision)


def _counts(prior: Prior, weights: Weights) -> Float[Array, " sources"]:
    return prior.active.astype(weights.mean.dtype) * len(weights.mean)
