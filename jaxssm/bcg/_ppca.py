"""Denoising by a mixture of probabilistic PCA, the parametric counterpart of LPNR."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.bcg._delays import average, check_embedding, embed, principal_axes
from jaxssm.numerics import Fit, compiled, iterate, restate, solve, whitener

_LEAST_NOISE = 1e-6  # of the signal's variance


class PPCAMixture(eqx.Module):
    """A delay vector is means[j] + loadings[j]·z + noise, for some j and a standard normal z.

    Attributes:
        log_weights: the log probability of each component j.
        means: each component's centre.
        loadings: the axes along which it spreads.
        log_noise: the logarithm of its noise's variance.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.3.
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "components dimension"]
    loadings: Float[Array, "components dimension rank"]
    log_noise: Float[Array, " components"]  # the variance

    def log_prob(self, y: Float[Array, " steps"]) -> Float[Array, " vectors"]:
        """Score a signal. The argument and errors are those of `denoise`.

        Returns:
            The log density of each delay vector.
        """
        y = check_embedding(y, *self.loadings.shape[1:])
        return jax.nn.logsumexp(_explain(self, embed(y, self.means.shape[1]))[0], axis=0)

    def denoise(self, y: Float[Array, " steps"]) -> Float[Array, " steps"]:
        """Remove the noise from a signal.

        Args:
            y: the signal.

        Returns:
            The average of the delay vectors' posterior means without their noise.

        Raises:
            ValueError: if y holds NaN, or is shorter than a delay vector.
        """
        return _denoise(self, check_embedding(y, *self.loadings.shape[1:]))


def fit_ppca_mixture(
    key: PRNGKeyArray,
    y: Float[Array, " steps"],
    dimension: int,
    rank: int,
    components: int = 16,
    *,
    max_iterations: int = 100,
    tolerance: float = 1e-3,
) -> Fit[PPCAMixture]:
    """Fit a mixture of probabilistic PCA models to a signal's delay vectors, by EM.

    Args:
        key: draws the start.
        y: the signal.
        dimension: the samples in a delay vector.
        rank: the axes of each component.
        components: how many there are.
        max_iterations: the most iterations.
        tolerance: stop when an iteration gains less than this many nats a vector.

    Returns:
        The fit, whose `params` are the mixture. Its objective is in nats a vector.

    Raises:
        ValueError: if y holds NaN, `rank` is not from 1 to `dimension` − 1, or there are more
            components than vectors.
    """
    y = check_embedding(y, dimension, rank)
    if rank < 1 or not 1 <= components <= len(y) - dimension + 1:
        raise ValueError(
            f"rank must be positive, and components from 1 to the {len(y) - dimension + 1} delay "
            f"vectors; got {rank} and {components}."
        )
    return _fit(key, y, dimension, rank, components, max_iterations, tolerance)


@compiled
def _explain(model: PPCAMixture, vectors: Array) -> tuple[Array, Array]:
    """For each component and vector, the joint log density and the mean of z."""
    dimension, rank = model.loadings.shape[1:]

    def one(mean: Array, loading: Array, log_noise: Array) -> tuple[Array, Array]:
        noise, centered = jnp.exp(log_noise), vectors - mean[None]
        inner = loading.T @ loading + noise * jnp.eye(rank, dtype=mean.dtype)
        latent = centered @ solve(inner, loading.T).T
        misfit = jnp.sum((centered - latent @ loading.T) ** 2, 1) / noise + jnp.sum(latent**2, 1)
        log_det = whitener(inner)[1] + (dimension - rank) * log_noise
        return -(misfit + log_det + dimension * jnp.log(2 * jnp.pi)) / 2, latent

    log_density, latent = jax.vmap(one)(model.means, model.loadings, model.log_noise)
    return log_density + jax.nn.log_softmax(model.log_weights)[:, None], latent


@compiled
def _denoise(model: PPCAMixture, y: Array) -> Array:
    joint, latent = _explain(model, embed(y, model.means.shape[1]))
    shares = jax.nn.softmax(joint, axis=0)
    varying = jnp.einsum("jn,jnr,jdr->nd", shares, latent, model.loadings)
    return average(shares.T @ model.means + varying, len(y))


@compiled
def _fit(
    key: PRNGKeyArray,
    y: Array,
    dimension: int,
    rank: int,
    components: int,
    max_iterations: int,
    tolerance: float,
) -> Fit[PPCAMixture]:
    level, scale = y.mean(), jnp.where(y.std() > 0, y.std(), 1)
    vectors = embed((y - level) / scale, dimension)

    def maximize(shares: Float[Array, " vectors"]) -> PPCAMixture:
        shares += jnp.finfo(y.dtype).eps
        mean = shares @ vectors / shares.sum()
        centered = vectors - mean[None]
        cov = (centered.T * shares[None]) @ centered / shares.sum()
        variances, axes = principal_axes(cov, rank)
        noise = jnp.maximum(variances[rank:].mean(), _LEAST_NOISE)
        lengths = jnp.sqrt(jnp.maximum(variances[:rank] - noise, jnp.finfo(y.dtype).eps))
        return PPCAMixture(jnp.log(shares.mean()), mean, axes * lengths[None], jnp.log(noise))

    def step(model: PPCAMixture) -> tuple[Array, PPCAMixture]:
        joint, _ = _explain(model, vectors)
        updated = jax.lax.map(maximize, jax.nn.softmax(joint, axis=0))
        return jax.nn.logsumexp(joint, axis=0).mean() - dimension * jnp.log(scale), updated

    seeds = jax.random.choice(key, vectors, (components,), replace=False)
    nearest = jnp.argmin(jnp.sum(seeds**2, axis=1)[:, None] - 2 * seeds @ vectors.T, axis=0)
    start = jax.lax.map(maximize, jax.nn.one_hot(nearest, components, dtype=y.dtype).T)
    # Eigenvectors change sign at will, so the steps cannot be extrapolated.
    fit = iterate(step, start, max_iterations=max_iterations, tolerance=tolerance, accelerate=False)
    found = fit.params
    means, log_noise = level + scale * found.means, found.log_noise + 2 * jnp.log(scale)
    return restate(fit, PPCAMixture(found.log_weights, means, scale * found.loadings, log_noise))
