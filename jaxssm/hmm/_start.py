"""A first Gaussian-mixture HMM, from k-means."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxssm.hmm._checks import check_mask
from jaxssm.hmm._gaussian import GaussianMixtureHMM
from jaxssm.numerics import as_counts, full_precision

Sequences = Float[Array, "*sequences steps features"]
Masks = Bool[Array, "*sequences steps"] | None

_LLOYD_STEPS = 10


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


def _cluster(key: PRNGKeyArray, rows: Array, weights: Array, count: int) -> tuple[Array, Array]:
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


@jax.jit(static_argnames=("states", "components", "covariance"))
@full_precision
def initialize(
    key: PRNGKeyArray,
    y: Sequences,
    states: int,
    components: int = 1,
    covariance: Literal["diagonal", "full"] = "diagonal",
    mask: Masks = None,
) -> GaussianMixtureHMM:
    """A model for `fit` to start from: k-means finds the states, and then each one's components.

    Args:
        key: the source of randomness.
        y: one sequence, or several of one length.
        states: how many hidden states there are.
        components: how many Gaussians each has.
        covariance: "diagonal" or "full".
        mask: True where observed, and False on padding.

    Returns:
        The model, in the units of y.

    Raises:
        ValueError: if `covariance` is unknown, or a count is under 1.
    """
    if covariance not in ("diagonal", "full"):
        raise ValueError(f"covariance must be 'diagonal' or 'full', got {covariance!r}.")
    states, components = as_counts(1, states=states, components=components)
    rows, mask, center, unit = Standardized.of(y, mask)
    keys = jax.random.split(key, states + 1)
    observed = mask.ravel().astype(rows.dtype)
    means, members = _cluster(keys[0], rows, observed, states)
    spread = observed @ (rows - members @ means) ** 2 / observed.sum() + 0.01
    if components == 1:
        means = means[:, None]
    else:
        split = jax.vmap(lambda key, share: _cluster(key, rows, share, components)[0])
        means = split(keys[1:], members.T)
    variances = spread * unit**2
    cov = variances if covariance == "diagonal" else jnp.diag(variances)
    uniform = jnp.full(states, 1 / states, rows.dtype)
    return GaussianMixtureHMM(
        initial=uniform,
        transition=(jnp.eye(states, dtype=rows.dtype) + uniform[None]) / 2,
        weights=jnp.full((states, components), 1 / components, rows.dtype),
        means=means * unit[None, None] + center[None, None],
        covs=jnp.broadcast_to(cov, (states, components, *cov.shape)),
    )
