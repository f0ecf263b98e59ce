"""Filters and their quadratic forms. Time is the first axis, and is zero beyond both ends."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def shifted(x: Float[Array, " steps *rest"], lag: int) -> Float[Array, " steps *rest"]:
    """x[t − lag]."""
    padded = jnp.pad(x, [(max(lag, 0), max(-lag, 0))] + [(0, 0)] * (x.ndim - 1))
    return padded[max(-lag, 0) :][: len(x)]


def lagged(x: Float[Array, " steps *rest"], taps: int, way: int = 1) -> Array:
    """x[t − way·j] for each j, along a new last axis."""
    return jnp.stack([shifted(x, way * j) for j in range(taps)], axis=-1)


def summed_back(columns: Float[Array, "steps taps"], way: int = 1) -> Float[Array, " steps"]:
    """Σ_j columns[t − way·j, j]."""
    return functools.reduce(jnp.add, (shifted(x, way * j) for j, x in enumerate(columns.T)))


def error_filter(coefficients: Float[Array, "*batch order"]) -> Float[Array, "*batch taps"]:
    """The taps that turn an autoregression into its drive."""
    return jnp.concatenate([jnp.ones_like(coefficients[..., :1]), -coefficients], axis=-1)


def counted(mask: Bool[Array, " steps"], lags: int) -> Bool[Array, " steps"]:
    """The steps that are observed, with all that predict them."""
    return lagged(mask, lags + 1).all(axis=-1)


def _skewed(gram: Float[Array, "taps taps"], bands: int) -> Float[Array, "taps bands"]:
    """[j, d] is gram[j, j − d]."""
    lag, band = np.ogrid[: len(gram), :bands]
    return jnp.where(band <= lag, gram[lag, np.maximum(lag - band, 0)], 0)


def to_bands(weights: Float[Array, " steps"], gram: Array, bands: int) -> Array:
    """The bands of J, for xᵀJx = Σ_t weights[t]·Σ_ij gram[i, j]·x[t − i]·x[t − j]."""
    return lagged(weights, len(gram), -1) @ _skewed(gram, bands)


def variances(covs: Float[Array, "steps bands"], taps: Array) -> Float[Array, " steps"]:
    """Of a filter's output, from the bands of its input's covariance."""
    size = len(taps)
    twice = np.where(np.arange(size) == 0, 1, 2).astype(covs.dtype)
    return summed_back(covs[:, :size] @ (_skewed(jnp.outer(taps, taps), size) * twice[None]).T)


def summed_covs(weights: Float[Array, " steps"], covs: Array, taps: int) -> Array:
    """[i, j] is Σ_t weights[t]·Cov(x[t − i], x[t − j])."""
    i, j = np.ogrid[:taps, :taps]
    return (lagged(weights, taps, -1).T @ covs)[np.maximum(i, j), np.abs(i - j)]


def per_frame(x: Float[Array, " steps *rest"], frame: int) -> Float[Array, " frames *rest"]:
    """Sums over frames, of which the last may be short."""
    padded = jnp.pad(x, [(0, -len(x) % frame)] + [(0, 0)] * (x.ndim - 1))
    return padded.reshape(-1, frame, *x.shape[1:]).sum(axis=1)
