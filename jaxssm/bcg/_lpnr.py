"""Locally projective noise reduction."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxssm.bcg._delays import average, check_embedding, embed, principal_axes
from jaxssm.numerics import Scalar, as_counts, compiled

_BLOCK = 128  # vectors that share one set of candidates
_WIDENINGS = 1.12 ** np.arange(1, 16)


def lpnr(
    y: Float[ArrayLike, " steps"],
    dimension: int,
    rank: int,
    radius: Scalar | Float[ArrayLike, " steps"],
    *,
    neighbors: int = 20,
    horizon: int = 2000,
    hop: int = 1,
) -> Float[Array, " steps"]:
    """Project each delay vector onto the principal axes of its neighbours, and average the results.

    This is locally projective noise reduction.

    Args:
        y: the signal.
        dimension: the samples in a delay vector.
        rank: the axes that are kept.
        radius: neighbours differ by less than this, as a root mean square over the vector. It
            should exceed √2 times the noise's deviation. It may be given for each sample.
        neighbors: the radius grows, up to fivefold, until it holds this many.
        horizon: neighbours are sought about this many samples to either side, so time and memory
            are linear in the steps.
        hop: only every hop-th vector is corrected. All serve as neighbours.

    Returns:
        The denoised signal.

    Raises:
        ValueError: if y holds NaN, `rank` is not below `dimension`, or `hop` is above it.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.2.
    """
    y = check_embedding(y, dimension, rank)
    neighbors, horizon, hop = as_counts(1, neighbors=neighbors, horizon=horizon, hop=hop)
    if hop > dimension:
        raise ValueError(f"hop must be at most the dimension, {dimension}; got {hop}.")
    radii = jnp.broadcast_to(jnp.asarray(radius, y.dtype), y.shape)
    return _lpnr(y, radii, dimension, rank, neighbors, horizon, hop)


@compiled
def _lpnr(
    y: Array, radii: Array, dimension: int, rank: int, neighbors: int, horizon: int, hop: int
) -> Array:
    count = len(y) - dimension + 1
    pool = min(2 * horizon + _BLOCK * hop, count)
    needed = -(-(count - 1) // hop) + 1
    starts = jnp.minimum(jnp.arange(-(-needed // _BLOCK) * _BLOCK) * hop, count - 1)

    def correct(starts: Array) -> Array:
        first = jnp.clip(starts[0] - horizon, 0, count - pool)
        candidates = embed(y, dimension, first + jnp.arange(pool))
        level = candidates.mean()
        candidates, own = candidates - level, embed(y, dimension, starts) - level
        centers, covs = local_moments(own, candidates, radii[starts + dimension // 2], neighbors)
        _, axes = jax.vmap(lambda cov: principal_axes(cov, rank))(covs)
        return level + jax.vmap(project)(own, centers, axes)

    corrected = lax.map(correct, starts.reshape(-1, _BLOCK)).reshape(-1, dimension)
    return average(corrected[:needed], len(y), starts[:needed])


def local_moments(
    vectors: Float[Array, "n dimension"],
    candidates: Float[Array, "pool dimension"],
    radii: Float[Array, " n"],
    neighbors: int,
) -> tuple[Float[Array, "n dimension"], Float[Array, "n dimension dimension"]]:
    """The mean and covariance of each vector's neighbours. It must be among the candidates."""
    dimension = vectors.shape[1]
    distances = jnp.sum(candidates**2, axis=1)[None] - 2 * vectors @ candidates.T
    distances -= distances.min(axis=1, keepdims=True)

    def widen(limits: Array, factor: Array) -> tuple[Array, None]:
        enough = jnp.sum(distances <= limits[:, None], axis=1) >= neighbors
        return jnp.where(enough, limits, dimension * (factor * radii) ** 2), None

    limits, _ = lax.scan(widen, dimension * radii**2, jnp.asarray(_WIDENINGS, radii.dtype))
    weights = (distances <= limits[:, None]).astype(vectors.dtype)
    weights /= weights.sum(axis=1, keepdims=True)
    centers = weights @ candidates
    products = (candidates[:, :, None] * candidates[:, None]).reshape(len(candidates), -1)
    moments = (weights @ products).reshape(-1, dimension, dimension)
    return centers, moments - centers[:, :, None] * centers[:, None]


def project(vector: Array, center: Array, axes: Float[Array, "dimension rank"]) -> Array:
    return center + axes @ ((vector - center) @ axes)
