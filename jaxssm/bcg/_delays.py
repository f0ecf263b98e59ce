"""Between a signal and its delay vectors, and the projection that all the denoisers share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.bcg._checks import check_signal
from jaxssm.numerics import eigh


def check_embedding(y: ArrayLike, dimension: int, rank: int) -> Float[Array, " steps"]:
    if not 0 <= rank < dimension:
        raise ValueError(f"rank must be from 0 to dimension − 1 = {dimension - 1}, got {rank}.")
    return check_signal(y, least=dimension, remedy="Interpolate")[0]


def embed(
    y: Float[Array, " steps"], dimension: int, starts: Int[Array, " n"] | None = None
) -> Float[Array, "n dimension"]:
    starts = jnp.arange(len(y) - dimension + 1) if starts is None else starts
    return y[starts[:, None] + jnp.arange(dimension)[None]]


def average(
    vectors: Float[Array, "n dimension"], steps: int, starts: Int[Array, " n"] | None = None
) -> Float[Array, " steps"]:
    """Each sample from all the vectors that hold it. Their ends, which fit worst, count least."""
    starts = jnp.arange(len(vectors)) if starts is None else starts
    dimension, zeros = vectors.shape[1], jnp.zeros(steps, vectors.dtype)
    places = starts[:, None] + jnp.arange(dimension)[None]
    taper = np.hanning(dimension + 2)[None, 1:-1].astype(vectors.dtype)
    return zeros.at[places].add(vectors * taper) / zeros.at[places].add(taper)


def principal_axes(
    cov: Float[Array, "dimension dimension"], rank: int
) -> tuple[Float[Array, " dimension"], Float[Array, "dimension rank"]]:
    """Every variance, largest first, and the directions of the first `rank`."""
    # Unequal jitter parts equal eigenvalues, whose derivatives would be NaN.
    limits = jnp.finfo(cov.dtype)
    jitter = limits.eps * jnp.trace(cov) + jnp.sqrt(limits.tiny)
    values, vectors = eigh(cov + jitter * jnp.diag(jnp.arange(len(cov), dtype=cov.dtype)))
    return values[::-1], vectors[:, ::-1][:, :rank]
