"""The Bayesian lattice filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.lattice._model import Features
from jaxssm.numerics import check_count


class Reflections(eqx.Module):
    """The posterior of a segment's reflection coefficients.

    Attributes:
        coefficients: the most probable r of each stage, inside (−1, 1).
        variances: their variances, (1 − r²) / (n − 1) for a stage fitted to n samples.
        log_odds: of the autoregressive model against white noise, from even prior odds.
        observed: False for a segment that is all zeros or holds NaN, which tells nothing.
    """

    coefficients: Float[Array, "*batch order"]
    variances: Float[Array, "*batch order"]
    log_odds: Float[Array, "*batch"]
    observed: Bool[Array, "*batch"]

    @property
    def probability(self) -> Float[Array, "*batch"]:
        """The probability that the segment is autoregressive and not white noise."""
        return jax.nn.sigmoid(self.log_odds)

    def fisher(self) -> Features:
        """Fisher's transform, which gives the classifier its input.

        Returns:
            The features ρ = arctanh r, which range over the whole line.
        """
        slope = 1 - self.coefficients**2
        # The filter's flat prior on r is (1 − r²) / 2 on ρ. The classifier puts its own in place.
        log_prior = jnp.sum(jnp.log(slope / 2), axis=-1)
        means, variances = jnp.arctanh(self.coefficients), self.variances / slope**2
        return Features(means, variances, self.log_odds - log_prior, self.observed)


def reflections(segments: Float[ArrayLike, "*batch samples"], order: int = 3) -> Reflections:
    """Fit a lattice filter to each segment, which should have a mean of zero.

    A stage turns forward and backward errors (f, b) into (f + r·b, b + r·f), with Burg's
    r = −2·fᵀb / (fᵀf + bᵀb). With a flat prior on r and Jeffreys' on the noise, it multiplies the
    odds against white noise by (1 − r²)^(−n/2) · ½ · ∫₋₁¹ exp(−(x − r)² / 2s²) dx.

    Segments shaped (steps, sensors, samples) give the features that the classifier takes.

    Args:
        segments: with their samples on the last axis.
        order: the number of stages.

    Returns:
        The posterior of each segment's reflection coefficients.

    Raises:
        ValueError: if a segment has fewer than `order` + 2 samples.

    Examples:
        >>> import numpy as np
        >>> from jaxssm import lattice
        >>> slow = np.sin(0.1 * np.arange(200))
        >>> round(float(lattice.reflections(slow, order=1).coefficients[0]), 1)
        -1.0

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """
    check_count("order", order, 1)
    shape = np.shape(segments)
    if not shape or shape[-1] < order + 2:
        raise ValueError(
            f"A lattice of order {order} needs at least {order + 2} samples on the last axis, but "
            f"segments has shape {shape}. Use longer segments or a lower order."
        )
    return _reflections(jnp.asarray(segments), order)


@jax.jit(static_argnames="order")
def _reflections(segments: Array, order: int) -> Reflections:
    segments = segments.astype(jnp.result_type(segments, float))
    limits = jnp.finfo(segments.dtype)
    finite = jnp.all(jnp.isfinite(segments), axis=-1, keepdims=True)
    segments = jnp.where(finite, segments, 0)
    peak = lax.stop_gradient(jnp.max(jnp.abs(segments), axis=-1, keepdims=True))
    segments = segments / jnp.where(peak > 0, peak, 1)
    samples = segments.shape[-1]

    def stage(errors: tuple[Array, Array], depth: Array) -> tuple[tuple[Array, Array], Array]:
        valid = (jnp.arange(samples) >= depth).reshape((1,) * (segments.ndim - 1) + (samples,))
        forward = jnp.where(valid, errors[0], 0)
        backward = jnp.where(valid, jnp.roll(errors[1], 1, axis=-1), 0)
        energy = jnp.sum(forward**2 + backward**2, axis=-1)
        r = -2 * jnp.sum(forward * backward, axis=-1) / jnp.maximum(energy, limits.eps**2)
        r = jnp.clip(r, -1 + 4 * limits.eps, 1 - 4 * limits.eps)
        return (forward + r[..., None] * backward, backward + r[..., None] * forward), r

    depths = jnp.arange(1, order + 1)
    r = jnp.moveaxis(lax.scan(stage, (segments, segments), depths)[1], 0, -1)
    fitted = jnp.broadcast_to(samples - depths, r.shape).astype(r.dtype)
    variances = (1 - r**2) / (fitted - 1)
    deviations = jnp.sqrt(variances)
    stable = ndtr((1 - r) / deviations) - ndtr((-1 - r) / deviations)
    occam = jnp.log(jnp.sqrt(jnp.pi / 2 * variances) * stable)
    log_odds = jnp.sum(occam - fitted / 2 * jnp.log1p(-(r**2)), axis=-1)
    return Reflections(r, variances, log_odds, peak[..., 0] > 0)
