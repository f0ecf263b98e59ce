"""What the fits of both families of emissions share."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxssm.hmm._checks import check_mask
from jaxssm.hmm._recursions import safe_log
from jaxssm.numerics import floor_eigenvalues

Sequences = Float[Array, "*sequences steps features"]
Masks = Bool[Array, "*sequences steps"] | None

_LLOYD_STEPS = 10
_VARIANCE_FLOOR = 1e-6  # of the data's; without one, a component collapses onto a single point


class Standardized(NamedTuple):
    """The steps of all sequences as rows of zero mean and unit variance; masked rows are zero."""

    rows: Float[Array, "rows features"]
    mask: Bool[Array, "sequences steps"]
    center: Float[Array, " features"]
    unit: Float[Array, " features"]

    @classmethod
    def of(cls, y: Sequences, mask: Masks) -> Self:
        if y.ndim not in (2, 3) or y.size == 0:
            raise ValueError(
                f"y must have shape (steps, features) or (sequences, steps, features), "
                f"got {y.shape}. Use y[:, None] for one feature."
            )
        check_mask(mask, *y.shape[:-1])
        mask = (jnp.ones(y.shape[:-1], bool) if mask is None else mask).reshape(-1, y.shape[-2])
        observed = mask.reshape(-1, 1)
        rows = jnp.where(observed, y.reshape(len(observed), -1), 0).astype(jnp.result_type(y, 1.0))
        center = jnp.mean(rows, axis=0, where=observed)
        rows = jnp.where(observed, rows - center[None], 0)
        variance = jnp.mean(rows**2, axis=0, where=observed)
        flat = variance <= (4 * jnp.finfo(rows.dtype).eps * center) ** 2
        unit = jnp.sqrt(jnp.where(flat, jnp.where(center == 0, 1, center**2), variance))
        return cls(rows / unit[None], mask, center, unit)


def cluster(key: PRNGKeyArray, rows: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Weighted k-means from a greedy k-means++ start: the centres, and each row's membership."""
    norms = jnp.sum(rows**2, axis=1, keepdims=True)

    def distances(centers: Array) -> Array:
        return jnp.maximum(norms - 2 * rows @ centers.T + jnp.sum(centers**2, axis=1)[None], 0)

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        trials = rows[jax.random.choice(key, len(rows), (4,), p=weights * nearest)]
        options = jnp.minimum(nearest[:, None], distances(trials))
        best = jnp.argmin(weights @ options)
        return options[:, best], trials[best]

    def members(centers: Array) -> Array:
        nearest = distances(centers).argmin(1)
        return jax.nn.one_hot(nearest, count, dtype=rows.dtype) * weights[:, None]

    def lloyd(_: Array, centers: Array) -> Array:
        shares = members(centers)
        sizes = shares.sum(axis=0)[:, None]
        return jnp.where(sizes > 0, shares.T @ rows / jnp.maximum(sizes, 1), centers)

    far = jnp.full_like(weights, 4 * norms.max() + 1)
    _, seeds = lax.scan(seed, far, jax.random.split(key, count))
    centers = lax.fori_loop(0, _LLOYD_STEPS, lloyd, seeds)
    return centers, members(centers)


def sticky(states: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The initial probabilities and the transition to start from."""
    uniform = jnp.full(states, 1 / states, dtype)
    return uniform, (jnp.eye(states, dtype=dtype) + uniform[None]) / 2


def to_roots(probabilities: Array) -> Array:
    """Square roots of probabilities can be extrapolated, and unlike logarithms can hold a zero."""
    return jnp.exp(safe_log(probabilities) / 2)


def from_roots(roots: Array) -> Array:
    return roots**2 / jnp.sum(roots**2, axis=-1, keepdims=True)


def floored(covs: Array, diagonal: bool) -> Array:
    if diagonal:
        return jnp.maximum(covs, _VARIANCE_FLOOR)
    floor = jnp.full(covs.shape[-1], _VARIANCE_FLOOR, covs.dtype)
    return jnp.vectorize(lambda cov: floor_eigenvalues(cov, floor), signature="(n,n)->(n,n)")(covs)
